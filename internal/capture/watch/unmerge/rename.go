package unmerge

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// rename is a move of which the events show both names.
type rename struct {
	from, to      *event
	at            *event     // the event at whose place its step is emitted
	fid, replaced format.FID // zero if the events do not prove them
	// sure is false if the file has had both names, but may have gone by way of others.
	sure bool
	// inPlace says that it happened just where its step is emitted.
	inPlace bool
	// first says that no other file had the old name earlier in the batch.
	first bool
}

// renameMatcher pairs the halves of a burst's renames of files, or of its renames of directories.
type renameMatcher struct {
	index    *index
	from, to []*event // the halves
	movers   []*event // the events with FAN_MOVE_SELF, which give the files

	mayReplace  bool // the link count of a file other than the only moved one has changed
	mayExchange bool // two files have moved, of whatever kind
	hasStopover bool // a name that the burst leaves is also renamed to

	renames []*rename
	left    map[*event]bool // the events of from that a moved file is known to have left
}

// pairRenames finds the renames of a burst, and marks the events that may hide others.
func pairRenames(x *index, b *burst) {
	if x.isAhead(b.events[0]) {
		return
	}
	for _, dir := range []bool{false, true} {
		m := newRenameMatcher(x, b, dir)
		if len(m.from)+len(m.to) == 0 {
			continue
		}
		if !b.partial {
			m.pairByNames()
			m.pairByFiles()
		}
		complete := !b.partial && m.isComplete()
		for _, e := range slices.Concat(m.from, m.to) {
			e.hidesRename = !complete
		}
		if dir && !complete {
			continue
		}
		for _, r := range m.renames {
			m.schedule(r)
		}
	}
}

func newRenameMatcher(x *index, b *burst, dir bool) *renameMatcher {
	m := &renameMatcher{index: x, left: map[*event]bool{}}
	var linkCounts []*event
	var lastMoved format.FID
	for _, e := range b.events {
		if e.isSelf(movedSelf) {
			m.mayExchange = m.mayExchange || (!lastMoved.IsZero() && lastMoved != e.FID)
			lastMoved = e.FID
		}
		if e.isDir() != dir {
			continue
		}
		if e.has(movedFrom) {
			m.from = append(m.from, e)
			m.hasStopover = m.hasStopover || e.name.has(movedTo)
		}
		if e.has(movedTo) {
			m.to = append(m.to, e)
		}
		if e.isSelf(movedSelf) {
			m.movers = append(m.movers, e)
		}
		if e.isSelf(linkCount) {
			linkCounts = append(linkCounts, e)
		}
	}
	m.mayReplace = slices.ContainsFunc(linkCounts, func(e *event) bool { return m.mayExchange || e.FID != lastMoved })
	return m
}

// schedule attaches a rename to its place, for the explainer. A place takes only one.
func (m *renameMatcher) schedule(r *rename) {
	if r.at.rename != nil {
		r.from.hidesRename = true
		r.to.hidesRename = true
		return
	}
	r.at.rename = r
	r.from.name.renames++
	r.to.name.renames++
	if !r.from.isDir() || r.fid.IsZero() {
		return
	}
	mayHaveBroughtIt := func(e *event) bool {
		return e.has(movedTo) && e.index <= r.at.index && (e != r.from || !r.first)
	}
	if !slices.ContainsFunc(r.from.name.events, mayHaveBroughtIt) {
		m.index.factsOf(r.fid).firstName = r.from.name
	}
}

// onOneName returns the last event that passes a test, or nil unless all that do are on one name.
func onOneName(events []*event, passes func(*event) bool) *event {
	var found *event
	for _, e := range slices.Backward(events) {
		if !passes(e) {
			continue
		}
		if found == nil {
			found = e
		} else if found.name != e.name {
			return nil
		}
	}
	return found
}

// takesNoMore reports whether the rename that queued an event is the last that its name can take.
func (m *renameMatcher) takesNoMore(to *event) bool { return !to.hides && !m.mayReplace }

// pairByNames pairs each half that can have only one other half. That is either next to
// it, or hidden in an earlier event.
func (m *renameMatcher) pairByNames() {
	paired := map[*event]bool{}
	for _, from := range m.from {
		to := m.soleDestination(from)
		if to != nil && m.add(&rename{from: from, to: to, at: from, sure: true, inPlace: true}) {
			paired[to] = true
		}
	}
	for _, to := range m.to {
		if paired[to] {
			continue
		}
		from := m.soleSource(to)
		if from == nil {
			continue
		}
		if from.index < to.index {
			m.add(&rename{from: from, to: to, at: to, sure: true, inPlace: to.isSingle()})
		} else if len(m.movers) == 1 && from.index < m.movers[0].index { // A file has come back.
			m.add(&rename{from: from, to: to, at: m.movers[0], sure: true})
		}
	}
	for _, r := range m.renames {
		m.findMover(r)
	}
}

// soleDestination returns the second half of the rename that queued an event, or nil.
func (m *renameMatcher) soleDestination(from *event) *event {
	if !from.isSingle() {
		return nil
	}
	return onOneName(m.to, func(to *event) bool {
		mayHideIt := to.index < from.index && !m.takesNoMore(to)
		return to.name != from.name && (to == from.next || mayHideIt)
	})
}

// soleSource returns the first half of a rename to an event's name, or nil.
func (m *renameMatcher) soleSource(to *event) *event {
	return onOneName(m.from, func(from *event) bool {
		mayHideIt := from.index < to.index && from.hides
		return from.name != to.name && (!to.isSingle() || from == to.prev || mayHideIt)
	})
}

// add takes a rename, unless it would be emitted as sure and may be half of an exchange.
func (m *renameMatcher) add(r *rename) bool {
	b := r.at.burst
	if r.sure && m.mayExchange && r.from.name.hasIn(b, movedTo) && r.to.name.hasIn(b, movedFrom) {
		return false
	}
	m.renames = append(m.renames, r)
	return true
}

// lastHalf returns the event that those on a rename's files follow, unless they are hidden.
func (r *rename) lastHalf() *event {
	if r.at.next == r.to {
		return r.to
	}
	return r.at
}

// end returns the last event that can belong to a rename that is in place.
func (r *rename) end() *event {
	last := r.lastHalf()
	if last.next.isSelf(linkCount) {
		last = last.next
	}
	if last.next.isSelf(movedSelf) {
		last = last.next
	}
	return last
}

// identify takes a rename's file from its FAN_MOVE_SELF, and the replaced file from the
// event before that.
func (r *rename) identify(mover *event) {
	r.fid = mover.FID
	between := r.lastHalf().next
	if r.inPlace && between.isSelf(linkCount) && between.next == mover && between.burst == mover.burst {
		r.replaced = between.FID
	}
}

// findMover identifies the file of a rename if just one has moved by then.
func (m *renameMatcher) findMover(r *rename) {
	limit := len(m.index.events)
	if r.inPlace {
		limit = r.end().index
	}
	movedByThen := func(i int) bool { return i < len(m.movers) && m.movers[i].index <= limit }
	if movedByThen(0) && !movedByThen(1) {
		r.identify(m.movers[0])
		r.first = r.from == m.from[0] && r.from.next == r.to && !r.from.has(deleted)
	}
}

// pairByFiles follows each moved file from the name that it first left.
func (m *renameMatcher) pairByFiles() {
	identified := map[format.FID]bool{}
	unidentified := map[*name]*rename{} // by the old name
	for _, r := range m.renames {
		identified[r.fid] = true
		if r.fid.IsZero() {
			unidentified[r.from.name] = r
		}
	}
	oneNameEach := true // of the files that have moved so far
	for _, mover := range m.movers {
		if from := m.originOf(mover); from != nil {
			m.left[from] = true
			r := unidentified[from.name]
			if r == nil && !identified[mover.FID] {
				m.follow(mover, from, oneNameEach)
			} else if r != nil && r.from == from && m.isMoverOf(r, mover, oneNameEach) {
				r.identify(mover)
			}
		}
		identified[mover.FID] = true
		oneNameEach = oneNameEach && m.index.hasOneName(mover.FID)
	}
}

// isMoverOf reports whether a file that has left a rename's old name did so by that rename.
func (m *renameMatcher) isMoverOf(r *rename, mover *event, oneNameEach bool) bool {
	if !r.from.hides {
		return true
	}
	return oneNameEach && r.end() == mover && m.wentStraight(mover, r.from, r.to)
}

// halfBefore returns what can be the first half of the rename that queued a FAN_MOVE_SELF.
func halfBefore(mover *event) *event {
	e := mover.prev
	if e.isSelf(linkCount) {
		e = e.prev
	}
	if e.has(movedTo) && e.prev.has(movedFrom) {
		e = e.prev
	}
	return e
}

// isQueuedByMove reports whether the first operation of an event on a file itself is the file's move.
func isQueuedByMove(mover *event) bool { return (mover.Mask &^ deletedSelf).IsOnly(movedSelf) }

// originOf returns the event on the name from which the thread first moved a file.
func (m *renameMatcher) originOf(mover *event) *event {
	if slices.ContainsFunc(m.movers, func(e *event) bool { return e.index < mover.index && e.FID == mover.FID }) {
		return nil
	}
	inPlace := isQueuedByMove(mover)
	adjacent := halfBefore(mover)
	opening := m.index.factsOf(mover.FID).openedAs
	return onOneName(m.from, func(from *event) bool {
		mayPrecede := from.index <= mover.index && (from == adjacent || from.hides)
		if inPlace && !mayPrecede {
			return false
		}
		if inPlace && opening != nil && m.index.hasOneName(mover.FID) && m.isLeftOnlyBy(opening.Link, mover.burst) {
			return from.Link == opening.Link
		}
		// Once a name's first file is gone, only one that was put there otherwise can follow.
		return !m.left[from] || from.has(created) || len(from.name.events) > 1
	})
}

// isLeftOnlyBy reports whether no other burst takes a name from a file.
func (m *renameMatcher) isLeftOnlyBy(link tree.Link, b *burst) bool {
	n := m.index.byLink[link]
	return n != nil && !slices.ContainsFunc(n.events, func(e *event) bool { return e.burst != b && !e.isOnly(created) })
}

// follow adds the rename of a file whose origin is known, if it is known where it went.
func (m *renameMatcher) follow(mover, from *event, oneNameEach bool) {
	notCreatedBefore := !from.has(created) || (oneNameEach && from == halfBefore(mover))
	r := &rename{
		from:    from,
		at:      mover,
		fid:     mover.FID,
		sure:    true,
		inPlace: isQueuedByMove(mover),
		first:   !from.has(deleted) && notCreatedBefore,
	}
	r.to = onOneName(m.to, func(to *event) bool {
		return to.name != from.name && (!r.inPlace || to.index < mover.index)
	})
	if seenAt := m.index.factsOf(mover.FID).seenAt; r.to == nil && seenAt != nil && seenAt != from.name {
		r.to = onOneName(m.to, func(to *event) bool { return to.name == seenAt && to.index < mover.index })
		r.sure = r.to != nil && m.wentStraight(mover, from, r.to)
	}
	if r.to == nil {
		return
	}
	for _, half := range []*event{r.from, r.to} {
		if half.index > r.at.index {
			r.at = half
		}
	}
	m.add(r)
}

// wentStraight reports whether a file that has left a name went to another by that same
// rename: it was seen there, and could not have stopped over anywhere.
func (m *renameMatcher) wentStraight(mover, from, to *event) bool {
	seenOnlyThere := m.index.hasOneName(mover.FID) && m.index.factsOf(mover.FID).seenAt == to.name
	onlyRenamedTo := len(to.name.events) == 1 && !to.has(created)
	return !m.hasStopover && seenOnlyThere && onlyRenamedTo && m.isLeftOnlyBy(from.Link, mover.burst)
}

// isComplete reports whether every rename of the burst has been found, each at its place.
func (m *renameMatcher) isComplete() bool {
	if len(m.renames) != len(m.from) || len(m.renames) != len(m.to) {
		return false
	}
	usedFrom := map[*event]bool{}
	usedTo := map[*event]bool{}
	for _, r := range m.renames {
		if !r.sure || !r.inPlace || usedFrom[r.from] || usedTo[r.to] {
			return false
		}
		usedFrom[r.from] = true
		usedTo[r.to] = true
	}
	return !slices.ContainsFunc(m.from, m.mayHideAnother)
}

// mayHideAnother reports whether a second rename from an event's name is possible. That
// needs the name to have been given again, a file for that, and a name to go to.
func (m *renameMatcher) mayHideAnother(from *event) bool {
	hasFile := len(m.movers) > 1 || from.name.has(movedTo) || !from.isDir()
	isOpen := func(to *event) bool { return to.name != from.name && !m.takesNoMore(to) }
	return from.hides && hasFile && slices.ContainsFunc(m.to, isOpen)
}
