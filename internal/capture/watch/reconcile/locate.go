package reconcile

import (
	"slices"
	"strings"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// untilRemovalIsQueued allows for a process that is descheduled within rmdir.
var untilRemovalIsQueued = backoff.Doubling{First: 100 * time.Microsecond, Longest: time.Second}

// creator replays the creation of a directory ahead of its turn. A directory can be used a
// moment before its creation is queued, and its entry must still come first.
type creator interface {
	create(e *Event)
}

// locator says where a name was at the event that is being recorded.
type locator struct {
	layout    *Layout
	failure   *failure
	inspector *inspector
	timeline  *timeline
	creator   creator
	queue     Queue
	dirs      *dirCache
	progress  *progress
}

func (l *locator) locate(link tree.Link) location {
	at := l.locateDir(link.Parent)
	at.Place = at.Below(link.Parent, link.Name)
	if l.isReserved(link) {
		at.zone = zoneHidden
	}
	return at
}

// locateChange is locate for a name that is given or taken. Such a change must have a path,
// and cannot be in a directory that the entries have deleted.
func (l *locator) locateChange(n *name) location {
	at := l.locate(n.link)
	if at.zone == zoneUnknown {
		l.failure.set(errNoPath)
	} else if at.isInside() && l.dirs.isRemoved(n.link.Parent) {
		l.failure.set(errDirOrder)
	}
	return at
}

// locateMove returns both ends of a move, and adjusts to a directory's leaving or entering the mount.
func (l *locator) locateMove(f *file, from, onto *name) (old, at location) {
	mayPrecedeLook := l.progress.replayed <= l.progress.takenAtUnreachable
	old = l.locateChange(from)
	at = l.locateChange(onto)
	if !f.dir {
		return old, at
	}
	wasReachable := old.zone != zoneUnreachable
	isReachable := at.zone != zoneUnreachable
	if wasReachable && !isReachable && mayPrecedeLook {
		// What was found to be unreachable may have been in this directory, and in the tree.
		l.failure.set(errNoPath)
	}
	if !wasReachable && isReachable {
		l.dirs.forgetUnreachable()
	}
	return old, at
}

// locateDir is locate for a directory that is given by its FID.
func (l *locator) locateDir(fid format.FID) location {
	at, known := l.knownLocation(fid)
	if !known {
		at = l.walkUp(fid)
		if l.failure.happened() {
			return location{zone: zoneUnknown}
		}
	}
	if _, cached := l.dirs.locations[fid]; !cached {
		l.dirs.putLocation(fid, at)
	}
	return at
}

// walkUp locates a directory by going up to one whose location is known, or that has no name.
func (l *locator) walkUp(fid format.FID) location {
	var at location
	var names []string
	var above []format.FID
	reserved := false
	for known := false; !known; {
		d := l.dirOf(fid)
		if len(above) > len(l.dirs.recent) { // The way up goes in a circle.
			l.failure.set(errDirOrder)
		}
		if l.failure.happened() || d.link.Name == "" {
			at = location{zone: d.zone}
			break
		}
		reserved = reserved || l.isReserved(d.link)
		fid = d.link.Parent
		names = append(names, d.link.Name)
		above = append(above, fid)
		at, known = l.knownLocation(fid)
	}
	if len(names) > 0 {
		slices.Reverse(names)
		at.Path = tree.Join(at.Path, strings.Join(names, "/"))
		at.Above = append(above, at.Above...)
	}
	if reserved {
		at.zone = zoneHidden
	}
	return at
}

// staysOutside reports whether these names are known to be outside the tree for the whole
// round, and so are worth no system call.
func (l *locator) staysOutside(names ...*name) bool {
	return !l.timeline.dirsMove && !slices.ContainsFunc(names, func(n *name) bool {
		at, known := l.dirs.locations[n.link.Parent]
		return !known || at.isInside()
	})
}

// isBelow reports whether a name is anywhere below a file, which may be a directory.
func (l *locator) isBelow(n *name, f *file) bool {
	return f.dir && slices.Contains(l.locate(n.link).Above, f.fid)
}

// requireOutside fails the round if a name that a directory may have moved from or to can be
// in the tree. What is not known about the rest of the file system does no harm.
func (l *locator) requireOutside(link tree.Link) {
	if l.locate(link).mayBeInside() {
		l.failure.set(errDirOrder)
	}
}

func (l *locator) isReserved(link tree.Link) bool {
	return l.inspector.tree.Reserved(link.Parent, link.Name)
}

func (l *locator) knownLocation(fid format.FID) (location, bool) {
	switch fid {
	case l.layout.Root:
		return location{Place: tree.Place{Path: l.layout.RootPath}, zone: zoneInside}, true
	case l.layout.State:
		return location{zone: zoneHidden}, true
	case l.layout.Top:
		return location{Place: tree.Place{Path: l.layout.TopPath}, zone: zoneOutside}, true
	}
	at, known := l.dirs.locations[fid]
	return at, known
}

// dirOf finds a directory's name. If no event so far has told it, the first one to come
// does. Failing that it has not moved, and the tree tells.
func (l *locator) dirOf(fid format.FID) dir {
	if d, known := l.dirs.get(fid); known {
		return d
	}
	d, known := l.dirFromEvents(fid)
	if !known {
		d = l.dirFromTree(fid)
	}
	l.dirs.put(fid, d)
	if l.timeline.ambiguous[d.link] { // It may have had another name before that one.
		l.requireOutside(d.link)
	}
	if d.zone == zoneUnreachable {
		l.progress.takenAtUnreachable = l.progress.taken
	}
	return d
}

func (l *locator) dirFromEvents(fid format.FID) (dir, bool) {
	f := l.timeline.files[fid]
	switch {
	case f == nil:
		return dir{}, false
	case len(f.events) > 0:
		return l.dirAtEvent(f.events[0]), true
	case f.replacedBy != nil:
		return dir{link: f.replacedBy.Target}, true
	case f.candidates != nil:
		return l.dirFromCandidates(f), true
	}
	return dir{}, false
}

// dirAtEvent returns the name that a directory has, given the first event on its names.
func (l *locator) dirAtEvent(e *Event) dir {
	if e.has(fanotify.Create) {
		l.creator.create(e)
	} else if e.Notes.Done {
		return dir{link: e.Target}
	}
	return dir{link: e.Link}
}

// dirFromCandidates places a directory that was deleted under one of several names.
func (l *locator) dirFromCandidates(f *file) dir {
	if len(f.candidates) == 1 {
		return dir{link: f.candidates[0]}
	}
	l.dirs.put(f.fid, dirPresumedOutside) // Some of the names may be below it.
	for _, link := range f.candidates {
		if l.locateDir(link.Parent).mayBeInside() {
			l.failure.set(errNoPath)
		}
	}
	return dirPresumedOutside
}

// dirFromTree looks at a directory, and believes the look only if the events that have come
// by then do not move or remove it.
//
// A directory's handle dies a moment before its removal is queued, and leaves no way to the
// lock that would tell when. So for one that was emptied just now, this waits.
func (l *locator) dirFromTree(fid format.FID) dir {
	seen := l.inspector.lookAtDir(fid)
	for tries := 1; ; tries++ {
		l.timeline.readOn()
		if d, known := l.dirFromEvents(fid); known {
			return d
		}
		pause := untilRemovalIsQueued.After(tries)
		removalIsLikely := seen.zone == zoneUnknown && l.timeline.changesNamesIn(fid)
		if !removalIsLikely || l.failure.happened() || pause == untilRemovalIsQueued.Longest {
			return seen
		}
		l.queue.Wait(pause)
	}
}
