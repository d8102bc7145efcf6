package watch

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// maxSearches is how many scans of the tree a round may make before a gap is cheaper.
	maxSearches = 4
	maxFound    = 16 << 10
	// maxRemovalWait allows for a process that is descheduled within rmdir.
	maxRemovalWait = time.Second
)

var errUnplaced = errors.New("the path of a change could not be established")

// spotOf returns where a name was at the event that is being recorded.
func (r *round) spotOf(link tree.Link) spot {
	at := r.spotOfDir(link.Parent)
	if at.Place = at.Below(link.Parent, link.Name); r.Tree.Reserved(link.Parent, link.Name) {
		at.zone = hidden
	}
	return at
}

func (r *round) spotOfDir(fid format.FID) spot {
	var names []string
	var above []format.FID
	var at spot
	reserved := false
	for current := fid; ; {
		var known bool
		if at, known = r.knownSpot(current); known {
			break
		}
		d := r.dirOf(current)
		if len(above) > len(r.dirs.recent) { // It goes in a circle.
			r.fail(errTangled)
		}
		if r.err != nil {
			return spot{zone: lost}
		}
		if d.link.Name == "" {
			at = spot{zone: d.zone}
			break
		}
		reserved = reserved || r.Tree.Reserved(d.link.Parent, d.link.Name)
		names, above, current = append(names, d.link.Name), append(above, d.link.Parent), d.link.Parent
	}
	if len(names) > 0 {
		slices.Reverse(names)
		at.Path, at.Above = tree.Join(at.Path, strings.Join(names, "/")), append(above, at.Above...)
	}
	if reserved {
		at.zone = hidden
	}
	if _, known := r.dirs.spots[fid]; !known {
		r.dirs.remember(fid, at)
	}
	return at
}

func (r *round) knownSpot(fid format.FID) (spot, bool) {
	switch fid {
	case r.Tree.Root:
		return spot{tree.Place{Path: r.Tree.Dir}, inside}, true
	case r.State:
		return spot{zone: hidden}, true
	case r.Around.Root:
		return spot{tree.Place{Path: r.Around.Dir}, outside}, true
	}
	at, known := r.dirs.spots[fid]
	return at, known
}

// dirOf finds a directory's name. If no event so far has told it, the first one to
// come does. Failing that it has not moved, and the tree tells; but only once any
// move that the look may have seen is sure to be among the events.
func (r *round) dirOf(fid format.FID) dir {
	d, known := r.dirs.get(fid)
	if known {
		return d
	}
	if d, known = r.dirFromEvents(fid); !known {
		seen := r.lookAtDir(fid)
		if d, known = r.awaitEvents(fid, seen.zone == lost); !known {
			d = seen
		}
	}
	if r.tangles[d.link] { // It may have had another name before that one.
		r.dirs.put(fid, d)
		r.checkTangle(d.link)
	}
	if d.zone == beyond {
		r.guessedUntil = r.read
	}
	r.dirs.put(fid, d)
	return d
}

// awaitEvents reads on, and asks the events again. A directory's handle dies a moment
// before its removal is queued, and leaves no way to the lock that would tell when. So
// if it was emptied just now, this waits.
func (r *round) awaitEvents(fid format.FID, gone bool) (dir, bool) {
	emptied := func(e *event) bool { return e.has(nameEvents) && e.link.Parent == fid }
	for pause := minPause; ; pause *= 2 {
		r.lookFurther()
		d, known := r.dirFromEvents(fid)
		if known || !gone || r.err != nil || pause > maxRemovalWait || !slices.ContainsFunc(r.events, emptied) {
			return d, known
		}
		time.Sleep(pause)
	}
}

func (r *round) dirFromEvents(fid format.FID) (dir, bool) {
	f := r.files[fid]
	switch {
	case f == nil:
	case len(f.events) > 0:
		e := f.events[0]
		switch { // A directory can be used a moment before its creation is queued.
		case e.has(unix.FAN_CREATE) && e.inferred != nil:
			r.createInferred(e)
		case e.has(unix.FAN_CREATE):
			r.create(e)
		case e.done:
			return dir{link: e.target}, true
		}
		return dir{link: e.link}, true
	case f.replacedBy != nil:
		return dir{link: f.replacedBy.target}, true
	case f.among != nil:
		return r.dirAmong(fid, f.among), true
	}
	return dir{}, false
}

func (r *round) lookAtDir(fid format.FID) dir {
	link, err := r.Around.LinkOfDir(fid)
	if err == nil {
		r.awaitDir(link.Parent)
		return dir{link: link}
	}
	r.check(err)
	d := dir{zone: lost}
	r.check(r.Around.With(fid, func(fd int) error {
		parent, err := r.Around.FIDAt(fd, "..")
		if err == nil { // Its removal may be under way.
			r.awaitDir(parent)
		} else if tree.IsAbsent(err) { // The kernel does not let ".." leave the mount.
			d.zone = beyond
		}
		return err
	}))
	return d
}

// search finds a name for a file that was opened by its handle, as an NFS server does.
func (r *round) search(fid format.FID) (tree.Link, bool) {
	if link, known := r.found[fid]; known && (link.Name == "" || r.Tree.Holds(link, fid)) {
		return link, link.Name != ""
	}
	f, places, err := r.Tree.Locate(context.Background(), fid, tree.Known)
	if tree.IsGone(err) && f.Nlink > 0 {
		if r.searches++; r.searches > maxSearches {
			r.fail(errUnplaced)
			return tree.Link{}, false
		}
		_, places, err = r.Tree.Locate(context.Background(), fid, tree.OneName)
	}
	r.check(err)
	var link tree.Link
	if len(places) > 0 {
		link = places[0].Link()
	}
	if len(r.found) >= maxFound {
		clear(r.found)
	}
	r.found[fid] = link
	return link, link.Name != ""
}
