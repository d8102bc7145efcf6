package reconcile

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// view is what the entries so far have told consumers about the names that a round mentions.
// Each change to it is reported, and each is possible at its place in the feed: where one is
// not, the view first makes the changes that it needs.
//
// A change whose cause is nil has no event. It stands in for operations that were merged
// away, and its entry is flagged as uncertain.
type view struct {
	failure  *failure
	timeline *timeline
	locator  *locator
	reporter *reporter
	uses     *useReporter
	known    *knowledge
	// inferred says that the events come from package unmerge, and need no changes between them.
	inferred bool

	closed []format.FID // the directories that nothing may move into now

	// A directory with contents must be emptied before a rename replaces it, though no event
	// may mention its name. These find it by that name.
	unindexed []*file
	byLink    map[tree.Link]*file
}

// hold gives a file a name without an entry.
func (v *view) hold(f *file, n *name) {
	n.known = true
	n.holder = f
	f.names = append(f.names, n)
	if f.dir {
		v.known.dirs.put(f.fid, dir{link: n.link})
	}
	if f.doubted {
		parent := v.timeline.fileFor(n.link.Parent, true)
		if len(parent.contents) == 0 {
			v.unindexed = append(v.unindexed, parent)
		}
		parent.contents = append(parent.contents, n)
	}
}

// holdReplacedDir gives a name of which nothing has been said yet to the directory that has
// had it all along, if one is known. A directory is about to be renamed over it.
//
// The rename's own events do not always tell which one it replaces, as they can merge too.
func (v *view) holdReplacedDir(n *name, cause *Event) {
	replaced := v.dirWithContentsAt(n.link)
	if replaced == nil && cause != nil && !cause.Notes.Replaced.IsZero() {
		replaced = v.timeline.fileFor(cause.Notes.Replaced, true)
	}
	if replaced != nil && v.known.dirs.isAt(replaced.fid, n.link) {
		v.holdIfUnknown(replaced, n)
	}
}

// dirWithContentsAt returns a directory that has contents and has been seen under a name, or nil.
func (v *view) dirWithContentsAt(link tree.Link) *file {
	for len(v.unindexed) > 0 { // Finding a name can replay a creation, which adds to the list.
		f := v.unindexed[0]
		v.unindexed = v.unindexed[1:]
		if v.byLink == nil {
			v.byLink = map[tree.Link]*file{}
		}
		if d := v.locator.dirOf(f.fid); !d.removed {
			v.byLink[d.link] = f
		}
	}
	return v.byLink[link]
}

// holdIfUnknown gives a file a name of which nothing has been said yet.
func (v *view) holdIfUnknown(f *file, n *name) {
	if !n.known {
		v.hold(f, n)
	}
}

// ensureHolds gives a file a name that it is known to have had by now.
func (v *view) ensureHolds(f *file, n *name) {
	from := f.spareName()
	if from == nil && len(f.names) > 0 && (f.dir || f.nextEvent() != nil) {
		from = f.names[0]
	}
	if n.holder == f || v.failure.happened() {
		return
	}
	switch {
	case !n.known: // It has had it all along.
		v.hold(f, n)
	case from != nil:
		v.move(from, n, nil)
	case f.dir:
		v.failure.set(errDirOrder)
	default:
		v.vacate(n)
		v.link(f, n, nil)
	}
}

// link gives a file a free name.
func (v *view) link(f *file, n *name, cause *Event) {
	v.reporter.reportLink(f, n, cause)
	v.hold(f, n)
}

// unlink takes a name from its holder.
func (v *view) unlink(n *name, cause *Event, flags format.Flags) {
	f := n.holder
	if cause == nil {
		cause = f.deferredAt(n)
	}
	f.deferred = without(f.deferred, cause)
	v.empty(f)
	n.release()
	v.reporter.reportUnlink(f, n, cause, flags)
	v.noteRemoved(f, n)
}

// move renames the holder of one name to another, whoever has that.
func (v *view) move(from, onto *name, cause *Event) {
	f := from.holder
	if f.dir && !onto.known && !v.inferred {
		v.holdReplacedDir(onto, cause)
	}
	v.avoidCycle(f, onto)
	if onto.holder != nil && !v.inferred && !v.prepareToReplace(f, from, onto) {
		v.exchange(from, onto, cause, format.FlagUncertain)
		return
	}
	if from.holder != f || v.locator.isBelow(onto, f) {
		v.failure.set(errDirOrder)
		return
	}
	v.reporter.reportMove(from, onto, cause)
	if replaced := onto.holder; replaced != nil {
		onto.release()
		v.noteRemoved(replaced, onto)
	}
	from.release()
	v.hold(f, onto)
	v.noteMoved(f, from, onto)
}

// prepareToReplace deals with the holder of a name that f is about to move to. It reports
// false if that file lives on and has nowhere else to go, so that the two must be exchanged.
func (v *view) prepareToReplace(f *file, from, onto *name) bool {
	f.moving = true
	defer func() { f.moving = false }()
	other := onto.holder
	switch destination := other.destination(onto); {
	case other == f: // Between two names of one file a rename does nothing.
		v.unlink(onto, nil, 0)
	case destination != nil:
		return destination != from && v.moveAway(onto, destination)
	case v.isInUse(other):
		return v.moveAway(onto, nil)
	case other.deferredAt(onto) != nil || other.dir != f.dir:
		v.vacate(onto)
	default:
		v.empty(other)
	}
	return true
}

// exchange swaps the holders of two names.
func (v *view) exchange(a, b *name, cause *Event, flags format.Flags) {
	f := a.holder
	g := b.holder
	v.avoidCycle(f, b)
	v.avoidCycle(g, a)
	if a.holder != f || b.holder != g || v.locator.isBelow(b, f) || v.locator.isBelow(a, g) {
		v.failure.set(errDirOrder)
		return
	}
	v.reporter.reportExchange(a, b, cause, flags)
	a.release()
	b.release()
	v.hold(f, b)
	v.hold(g, a)
	v.noteMoved(f, a, b)
	v.noteMoved(g, b, a)
}

// vacate frees a name whose holder, if it has one, must have lost it by now.
func (v *view) vacate(n *name) {
	f := n.holder
	if f == nil {
		return
	}
	destination := f.destination(n)
	livesOn := destination != nil || v.isInUse(f)
	if livesOn && v.moveAway(n, destination) {
		return
	}
	if livesOn && f.dir {
		v.failure.set(errDirOrder)
		return
	}
	v.unlink(n, nil, 0) // A file that is still needed gets a link when its time comes.
}

// isInUse reports whether a file is a doubted directory in which names are yet to change. If it
// has lost its own name, that was by a rename that was merged away, and it must not be removed.
func (v *view) isInUse(f *file) bool {
	return f.dir && f.doubted && v.timeline.hasChangeToCome(f.fid)
}

// empty clears a file that is about to go, and may be a directory.
func (v *view) empty(f *file) {
	v.closed = append(v.closed, f.fid)
	for i := 0; i < len(f.contents) && !v.failure.happened(); i++ { // The list can grow meanwhile.
		v.vacate(f.contents[i])
	}
	v.closed = v.closed[:len(v.closed)-1]
}

// moveAway moves a name's holder to its destination, which may be nil, or else to another
// name that it has had. It reports false if none can take it.
func (v *view) moveAway(n, destination *name) bool {
	candidates := append([]*name{destination}, n.holder.visited...)
	for _, to := range candidates {
		if to != nil && to.known && to.holder == nil && v.canMoveTo(n.holder, to) {
			v.move(n, to, nil)
			return true
		}
	}
	// A directory cannot be dropped and linked again, so it may replace one that is to end anyway.
	if !n.holder.dir {
		return false
	}
	for _, to := range candidates {
		if to == nil || to == n || !v.isHolderToEnd(to) {
			continue
		}
		if !v.locator.isBelow(n, to.holder) && v.canMoveTo(n.holder, to) {
			v.move(n, to, nil)
			return true
		}
	}
	return false
}

// isHolderToEnd reports whether a name has a doubted holder with no further event or name.
// One that is being moved or emptied does not count, or two could wait for each other for ever.
func (v *view) isHolderToEnd(n *name) bool {
	f := n.holder
	if f == nil || !f.doubted || f.moving || slices.Contains(v.closed, f.fid) {
		return false
	}
	return f.destination(n) == nil && f.nextEvent() == nil && !v.isInUse(f)
}

// avoidCycle makes way for a directory to move to a name that the view has below it. One of
// the directories between them must have left by now.
func (v *view) avoidCycle(f *file, onto *name) {
	if !v.locator.isBelow(onto, f) {
		return
	}
	above := v.locator.locate(onto.link).Above
	v.closed = append(v.closed, f.fid)
	for _, fid := range above[:slices.Index(above, f.fid)] {
		between := v.timeline.files[fid]
		if between == nil || !between.doubted || len(between.names) != 1 {
			continue
		}
		if n := between.names[0]; v.moveAway(n, between.destination(n)) {
			break
		}
	}
	v.closed = v.closed[:len(v.closed)-1]
}

// canMoveTo reports whether a file could move into the directory of a name.
func (v *view) canMoveTo(f *file, n *name) bool {
	if v.known.dirs.isRemoved(n.link.Parent) || v.locator.isBelow(n, f) {
		return false
	}
	isClosed := func(dir format.FID) bool { return slices.Contains(v.closed, dir) }
	return !slices.ContainsFunc(v.locator.locate(n.link).Above, isClosed)
}

func (v *view) noteRemoved(f *file, n *name) {
	if f.dir {
		v.known.dirs.put(f.fid, dir{link: n.link, removed: true})
	}
}

func (v *view) noteMoved(f *file, from, onto *name) {
	v.known.members.move(f.fid, from.link, onto.link)
	if f.dir {
		v.known.dirs.dropLocations()
		v.uses.repeatBelow(f)
	}
	delete(v.known.found, f.fid)
}
