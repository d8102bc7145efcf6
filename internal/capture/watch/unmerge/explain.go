package unmerge

import (
	"slices"

	"github.com/llfeed/llfeed/format"
)

// explainer goes through a batch in order, and has its tracker emit the steps that each
// event proves at its own place. The tracker adds those of hidden operations.
type explainer struct {
	index   *index
	tracker *tracker
}

// explain is the last pass. The steps that it returns begin with the Gone steps.
func explain(x *index, gone []Step) []Step {
	tracker := newTracker(x, gone)
	ex := explainer{index: x, tracker: tracker}
	for _, e := range x.events[:x.end] {
		tracker.now = e.index
		ex.explainEvent(e)
		if e.index+1 == e.windowEnd {
			tracker.endWindow()
		}
	}
	return tracker.finish()
}

func (ex *explainer) explainEvent(e *event) {
	if e.name == nil {
		if e.rename != nil {
			ex.explainRename(e.rename)
		}
		ex.identifyByOpening(e)
		ex.tracker.pass(e)
		return
	}
	ex.reach(e)
	if e.rename != nil {
		ex.explainRename(e.rename)
	} else {
		ex.explainFirstOperation(e)
	}
	doubtAfter(e)
}

// reach must come before the first step about an event on a name.
func (ex *explainer) reach(e *event) {
	n := e.name
	if n.reached > 0 && n.lastReached().index >= e.index {
		return
	}
	ex.nameDirectory(e.Link.Parent)
	ex.tracker.reachNext(n)
	// What is done inside a directory is placed by its first name, which is not known
	// if it moves in the look-ahead.
	movesLater := e.hides && ex.index.isAhead(n.events[len(n.events)-1]) && n.has(movedFrom)
	if e.isDir() && (e.hidesRename || movesLater) {
		ex.tracker.emit(Ambiguous, nil, nil, n)
	}
}

// nameDirectory gives a directory its name before the first step about what is in it.
func (ex *explainer) nameDirectory(dir format.FID) {
	f := ex.index.factsOf(dir)
	n := f.firstName
	if n == nil {
		return
	}
	f.firstName = nil
	if n.reached > 0 || n.doubted {
		ex.tracker.found(n, dir, true)
	} else if !n.events[0].isOnly(created) { // Otherwise it is used a moment before its creation is queued.
		ex.tracker.ensureHolder(n, dir, true)
	}
}

// explainFirstOperation emits the creation or deletion that has queued an event. If it has
// several operations they all happened, so a wrong guess at their order costs only detail.
func (ex *explainer) explainFirstOperation(e *event) {
	n := e.name
	cause := e
	if !e.isSingle() {
		cause = ex.index.ifPathIsSure(e)
	}
	if e.pending.Has(deleted) && ex.isDeletedFirst(e) {
		ex.tracker.ensureHolder(n, e.removes, e.isDir())
		ex.tracker.take(n, cause)
		e.pending &^= deleted
		doubtAfter(e)
		if !e.isDir() { // An opening or the look may yet identify the next file.
			return
		}
	}
	if e.pending.Has(created) && isCreatedFirst(e) {
		ex.tracker.vacate(n)
		ex.tracker.give(n, format.FID{}, e.isDir(), cause)
		e.pending &^= created
		doubtAfter(e)
		ex.identifyByOpeningAhead(e)
	}
}

// isDeletedFirst judges whether a deletion is the first operation of an event that has one.
func (ex *explainer) isDeletedFirst(e *event) bool {
	switch n := e.name; {
	case e.isSingle():
		return true
	case e.pending != e.Mask&NameEvents: // Another of its operations has had its step.
		return false
	case !e.removes.IsZero():
		return true
	case n.known:
		return n.holder != nil && n.holder.dir == e.isDir() && !e.has(movedFrom|movedTo)
	case !e.isOnly(e.Mask & (created | deleted)):
		return false
	case e.isDir():
		return n.seen.Exists
	}
	return e.prev.isSelf(linkCount) && ex.index.factsOf(e.prev.FID).first == e.prev.index
}

// isCreatedFirst judges whether a creation is the next operation of an event that has one.
func isCreatedFirst(e *event) bool {
	n := e.name
	if e.isSingle() {
		return true
	}
	if n.known {
		return n.holder == nil
	}
	lastIsRename := !n.seen.Exists && len(n.events) == 1 && !e.has(deleted)
	return !e.has(movedFrom) || !e.next.mayEndRename() || lastIsRename
}

// identifyByOpening identifies a new file, if an event is the opening that follows its creation.
func (ex *explainer) identifyByOpening(e *event) {
	n := ex.index.byLink[e.Link]
	if n == nil || n.reached == 0 || ex.index.factsOf(e.FID).openedAs != e {
		return
	}
	if last := n.lastReached(); last.Thread == e.Thread && last.has(created) && !last.isDir() {
		ex.tracker.found(n, e.FID, false)
	}
}

// identifyByOpeningAhead identifies a new file that is opened just after the end of the batch.
func (ex *explainer) identifyByOpeningAhead(creation *event) {
	n := creation.name
	next := creation.next
	if next == nil || !ex.index.isAhead(next) || next.Link != creation.Link {
		return
	}
	if n.reached == len(n.events) || n.events[n.reached].index > next.index {
		ex.identifyByOpening(next)
	}
}

func (ex *explainer) explainRename(r *rename) {
	from := r.from.name
	to := r.to.name
	dir := r.from.isDir()
	ex.beginRename(r)

	before := len(ex.tracker.steps)
	f := ex.tracker.ensureHolder(from, r.fid, dir)
	proved := !from.doubted || !r.fid.IsZero()
	replaced := ex.replacedBy(r)
	if dir && (!proved || slices.ContainsFunc(ex.tracker.steps[before:], step.isUncertain)) {
		ex.tracker.emit(Ambiguous, nil, nil, from)
		ex.tracker.emit(Ambiguous, nil, nil, to)
	}

	ex.index.factsOf(f.fid).firstName = nil
	f.fresh = false
	ex.tracker.setHolder(from, nil)
	ex.tracker.setHolder(to, f)
	to.doubted = to.doubted || !proved

	s := ex.tracker.emit(Rename, r.from, f, from)
	s.Target = to.link
	s.replaced = replaced
	s.Uncertain = !r.sure || (!r.inPlace && ex.index.ifPathIsSure(r.from) == nil)
	doubtAfter(r.from)
	doubtAfter(r.to)
}

// beginRename brings both names to the moment just before a rename.
func (ex *explainer) beginRename(r *rename) {
	from := r.from.name
	ex.reach(r.to)
	from.renames--
	r.to.name.renames--
	r.from.pending &^= movedFrom
	r.to.pending &^= movedTo
	if !r.inPlace {
		doubtAfter(r.from)
		doubtAfter(r.to)
	}
	// If the file is the first to have the old name in the batch, nothing hidden has changed that yet.
	creationEmitted := r.from.has(created) && !r.from.pending.Has(created)
	if r.first && from.reached == 1 && !creationEmitted && !from.known {
		from.doubted = from.doubtedAtStart
	}
}

// replacedBy returns the file that a rename replaces, or nil if none is known.
func (ex *explainer) replacedBy(r *rename) *file {
	n := r.to.name
	dir := r.to.isDir()
	fid := r.replaced
	if fid.IsZero() && dir && r.to.isSingle() {
		fid = r.to.removes
	}
	switch f := n.holder; {
	case !fid.IsZero():
		ex.tracker.ensureHolder(n, fid, dir)
	case f == nil:
		return nil
	case f.dir != dir, n.pending(deleted, dir) != nil:
		ex.tracker.vacate(n)
		return nil
	case n.doubted || !r.inPlace || !r.sure:
		ex.tracker.settleContents(f)
		return nil
	}
	ex.tracker.settleContents(n.holder)
	return n.holder
}
