package reconcile

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// replayer applies a round's events to the view, and then leads the doubted files to the
// names that the verifier has found.
type replayer struct {
	failure   *failure
	inspector *inspector
	timeline  *timeline
	reporter  *reporter
	uses      *useReporter
	view      *view
	inferred  *inferredReplayer
	known     *knowledge
}

func (r *replayer) replayAll(doubted []*file) {
	for _, e := range r.timeline.due() {
		if r.failure.happened() {
			return
		}
		r.known.progress.replayed++
		r.replay(e)
	}
	if !r.failure.happened() {
		r.giveFinalNames(doubted)
	}
}

func (r *replayer) replay(e *Event) {
	switch {
	case e.isInferred():
		r.inferred.replay(e)
	case e.has(fanotify.Rename):
		r.rename(e)
	case e.isNameless():
		r.replayNameless(e)
	default:
		r.replayOnName(e)
	}
	f := r.timeline.files[e.FID]
	if f != nil && len(f.deferred) > 0 && f.nextEvent() == nil && r.mayBeDeletedBy(f, e) {
		r.deleteDeferred(f)
	}
}

// replayOnName replays the operations that are merged in an event, in their usual order.
func (r *replayer) replayOnName(e *Event) {
	if e.has(fanotify.Create) {
		r.create(e)
	}
	r.uses.report(e, e.Link)
	if e.has(fanotify.Delete) {
		r.remove(e)
	}
	e.Notes.Done = true
}

// replayNameless replays an event on a directory itself, a change of a link count, or the
// use of a file that was opened by its handle.
func (r *replayer) replayNameless(e *Event) {
	if e.isDir() {
		r.reporter.reportDirChange(e)
		return
	}
	if e.has(fanotify.Attrib) {
		r.known.relinked.add(e.FID)
	}
	if !e.has(OpenFileEvents | fanotify.Modify) {
		return
	}
	if link, found := r.inspector.findName(e.FID); found {
		r.uses.report(e, link)
	}
}

// create replays an event's FAN_CREATE. The locator may have asked for that ahead of its turn.
func (r *replayer) create(e *Event) {
	if e.isInferred() {
		r.inferred.createEarly(e)
		return
	}
	f := e.file
	n := e.onto
	if e.Notes.Created {
		r.view.holdIfUnknown(f, n)
		return
	}
	e.Notes.Created = true
	mayHaveHadName := !n.known && e.has(fanotify.Delete) && r.known.relinked.existedBefore(f)
	if mayHaveHadName && slices.Contains(f.final, n) {
		// The name was removed and given again, and perhaps given before that too.
		r.view.hold(f, n)
		r.view.unlink(n, e, format.FlagUncertain)
		e.Mask &^= fanotify.Delete
	} else if n.holder == f {
		r.view.unlink(n, nil, 0)
	}
	r.view.vacate(n)
	r.view.link(f, n, e)
}

// remove replays an event's FAN_DELETE, or defers it if it was merged into an earlier event.
func (r *replayer) remove(e *Event) {
	f := e.file
	n := e.from
	if e.isMergedDelete() {
		f.deferred = append(f.deferred, e)
		r.view.holdIfUnknown(f, n)
		return
	}
	r.view.ensureHolds(f, n)
	if n.holder == f {
		r.view.unlink(n, e, 0)
	}
}

func (r *replayer) rename(e *Event) {
	if e.Notes.Done { // It went with the first half of its exchange, perhaps in the round before.
		r.view.holdIfUnknown(e.file, e.onto)
		return
	}
	r.view.ensureHolds(e.file, e.from)
	if e.partner != nil {
		r.view.ensureHolds(e.partner.file, e.onto)
		e.partner.Notes.Done = true
	}
	e.Notes.Done = true
	partnerIsMissing := e.partner != nil && e.onto.holder != e.partner.file
	switch {
	case e.from.holder != e.file || partnerIsMissing:
		r.failure.set(errDirOrder)
	case e.partner != nil:
		r.view.exchange(e.from, e.onto, e, 0)
	default:
		r.view.move(e.from, e.onto, e)
	}
}

// mayBeDeletedBy reports whether a file's deferred deletions can have happened by an event.
func (r *replayer) mayBeDeletedBy(f *file, e *Event) bool {
	if f.dir { // Anything else about it may precede events below it.
		return e.Mask.IsOnly(fanotify.DeleteSelf)
	}
	justDeferred := f.deferred[len(f.deferred)-1] == e
	return e.has(fanotify.DeleteSelf) || (r.known.relinked.has(f) && !justDeferred)
}

func (r *replayer) deleteDeferred(f *file) {
	for _, e := range slices.Clone(f.deferred) {
		if e.from.holder == f {
			r.view.unlink(e.from, e, 0)
		}
	}
}

// giveFinalNames gives each doubted file the names that it has, and no others.
func (r *replayer) giveFinalNames(doubted []*file) {
	for _, f := range doubted {
		if !f.dir {
			r.deleteDeferred(f)
		}
	}
	for _, f := range doubted {
		for _, n := range f.final {
			r.view.ensureHolds(f, n)
		}
	}
	for _, f := range doubted {
		for n := f.spareName(); n != nil && !r.failure.happened(); n = f.spareName() {
			r.view.unlink(n, nil, 0)
		}
	}
	for _, f := range doubted {
		if slices.ContainsFunc(f.final, func(n *name) bool { return n.holder != f }) {
			r.failure.set(errDirOrder)
		}
	}
}
