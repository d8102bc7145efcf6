package reconcile

import "github.com/llfeed/llfeed/internal/kernel/fanotify"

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
	case e.has(fanotify.Create):
		r.create(e)
	case e.has(fanotify.Delete):
		r.remove(e)
	case e.has(fanotify.Rename):
		r.rename(e)
	}
	e.Notes.Done = true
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
