package reconcile

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// inferredReplayer applies the steps of package unmerge to the view. They are consistent
// among themselves, so the view only follows them. The round fails if one leaves something
// open that the tree's entries depend on.
type inferredReplayer struct {
	failure  *failure
	timeline *timeline
	locator  *locator
	reporter *reporter
	view     *view
	known    *knowledge
}

func (r *inferredReplayer) replay(e *Event) {
	members := &r.known.members
	concernsMember := members.hasName(e.Link) || members.hasName(e.Target)
	switch {
	case e.Notes.Inferred.Ambiguous:
		r.locator.requireOutside(e.Link)
		r.known.dirs.forgetAt(e.Link)
	case concernsMember && (e.isUncertain() || e.file.isUnidentified()):
		// A fileset knows such a file by its FID. The gap finds the one that has its name now.
		r.failure.set(errNoPath)
	case r.isMisplaced(e.from) || r.isMisplaced(e.onto):
		r.failure.set(errDirOrder)
	case e.has(fanotify.Create):
		r.create(e)
	case e.has(fanotify.Delete):
		r.remove(e)
	case e.has(fanotify.Rename):
		r.rename(e)
	}
	e.Notes.Done = true
}

// isMisplaced reports whether the path of a name in the tree leads through a directory whose
// own name has gone to another file. A hidden step can come that late if the removal of its
// directory has not been identified. The name may be nil.
func (r *inferredReplayer) isMisplaced(n *name) bool {
	if n == nil {
		return false
	}
	at := r.locator.locateDir(n.link.Parent)
	return at.isInside() && (r.hasLostName(n.link.Parent) || slices.ContainsFunc(at.Above, r.hasLostName))
}

// hasLostName reports whether the view has another file under a directory's last known name.
func (r *inferredReplayer) hasLostName(dir format.FID) bool {
	d, _ := r.known.dirs.get(dir)
	n := r.timeline.names[d.link]
	if n == nil || n.holder == nil || n.holder.fid == dir {
		return false
	}
	return !n.holder.dir || !n.holder.isUnidentified()
}

// createEarly replays the creation of a directory ahead of its turn, unless a step that it
// would pass may undo it. Without the creation, a change of the directory's attributes still
// has its true path, but one to a name in it has no place.
func (r *inferredReplayer) createEarly(e *Event) {
	r.known.dirs.put(e.FID, dir{link: e.Link}) // The way up from its name may lead back to it.
	r.locator.locateDir(e.Link.Parent)         // That creates the directories above it, where it can.
	if len(pendingBefore(e.onto.events, e)) == 0 && !r.awaitsCreation(e.Link.Parent) {
		r.create(e)
		return
	}
	isInside := func(other *Event) bool {
		return other.has(NameEvents) && (other.Link.Parent == e.FID || other.Target.Parent == e.FID)
	}
	if slices.ContainsFunc(pendingBefore(r.timeline.events, e), isInside) {
		r.locator.requireOutside(e.Link)
	}
}

// awaitsCreation reports whether the step that creates a directory is yet to be replayed.
func (r *inferredReplayer) awaitsCreation(dir format.FID) bool {
	f := r.timeline.files[dir]
	return f != nil && len(f.events) > 0 && f.events[0].has(fanotify.Create) && !f.events[0].Notes.Created
}

// pendingBefore returns the events that precede e in a list, and have not been replayed.
func pendingBefore(events []*Event, e *Event) []*Event {
	earlier := slices.Clone(events[:slices.Index(events, e)])
	return slices.DeleteFunc(earlier, func(other *Event) bool { return other.Notes.Done })
}

// create replays a creation. The locator may have asked for that ahead of its turn.
func (r *inferredReplayer) create(e *Event) {
	if !e.Notes.Created {
		e.Notes.Created = true
		r.reporter.reportLink(e.file, e.onto, e)
	}
	r.setHolder(e.onto, e.file)
}

func (r *inferredReplayer) remove(e *Event) {
	if r.known.dirs.isPresumedOutside(e.FID) && r.locator.locate(e.Link).isInside() {
		r.failure.set(errNoPath) // What was done in it has gone unreported.
	}
	r.setHolder(e.from, e.file)
	r.view.unlink(e.from, e, 0)
	e.from.leftBy = e.file
}

func (r *inferredReplayer) rename(e *Event) {
	var replaced *file
	if !e.Notes.Replaced.IsZero() {
		replaced = r.timeline.fileFor(e.Notes.Replaced, e.isDir())
	} else if member, is := r.known.members.byLink[e.Target]; is && member != e.FID {
		replaced = r.timeline.fileFor(member, e.isDir())
	}
	r.setHolder(e.from, e.file)
	r.setHolder(e.onto, replaced)
	r.view.move(e.from, e.onto, e)
}

// setHolder changes the view without an entry. A nil file frees the name.
func (r *inferredReplayer) setHolder(n *name, f *file) {
	n.release()
	n.known = true
	n.leftBy = nil
	if f != nil {
		r.view.hold(f, n)
	}
}
