package unmerge

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// rename is a move of which the events show both names.
type rename struct {
	from, to    *token
	at          *token     // where it is told
	fid, victim format.FID // zero if the events do not prove them
	// sure is false if the file has had both names, but may have gone by way of others.
	sure bool
	// timed says that it happened just where it is told.
	timed bool
	// first says that no other file had the old name earlier in the batch.
	first bool
}

// moves is the events of a burst's renames of files, or of its renames of directories.
type moves struct {
	*story
	from, to, moved []*token
	mayReplace      bool // the link count of a file other than the only moved one has changed
	mayExchange     bool // two files have moved, of whatever kind
	hasStopover     bool // a name that the burst leaves is also renamed to
	renames         []*rename
	left            map[*token]bool // the events of from that a moved file is known to have left
}

// pairRenames finds the renames of a burst, and marks the names that others may have changed.
func (s *story) pairRenames(b *burst) {
	if b.tokens[0].index >= s.end {
		return
	}
	for _, dir := range []bool{false, true} {
		m := s.movesOf(b, dir)
		if len(m.from)+len(m.to) == 0 {
			continue
		}
		if !b.partial {
			m.pairByNames()
			m.pairByFiles()
		}
		complete := !b.partial && m.isComplete()
		for _, t := range slices.Concat(m.from, m.to) {
			t.replaces = !complete
		}
		if dir && !complete {
			continue
		}
		for _, r := range m.renames {
			s.schedule(r)
		}
	}
}

func (s *story) movesOf(b *burst, dir bool) *moves {
	m := &moves{story: s, left: map[*token]bool{}}
	var counts []*token
	var mover format.FID
	for _, t := range b.tokens {
		if t.isSelf(movedSelf) {
			m.mayExchange = m.mayExchange || (!mover.IsZero() && mover != t.FID)
			mover = t.FID
		}
		if t.isDir() != dir {
			continue
		}
		if t.has(movedFrom) {
			m.from = append(m.from, t)
			m.hasStopover = m.hasStopover || t.name.has(movedTo)
		}
		if t.has(movedTo) {
			m.to = append(m.to, t)
		}
		if t.isSelf(movedSelf) {
			m.moved = append(m.moved, t)
		}
		if t.isSelf(counted) {
			counts = append(counts, t)
		}
	}
	m.mayReplace = slices.ContainsFunc(counts, func(t *token) bool { return m.mayExchange || t.FID != mover })
	return m
}

func (s *story) schedule(r *rename) {
	if r.at.rename != nil {
		r.from.replaces, r.to.replaces = true, true
		return
	}
	r.at.rename = r
	r.from.name.renames++
	r.to.name.renames++
	if !r.from.isDir() || r.fid.IsZero() {
		return
	}
	mayHaveCome := func(t *token) bool { return t.has(movedTo) && t.index <= r.at.index && (t != r.from || !r.first) }
	if !slices.ContainsFunc(r.from.name.tokens, mayHaveCome) {
		s.factsOf(r.fid).home = r.from.name
	}
}

// only returns the last token that passes a test, if all that do are on one name.
func only(tokens []*token, passes func(*token) bool) (found *token) {
	for _, t := range slices.Backward(tokens) {
		switch {
		case !passes(t):
		case found == nil:
			found = t
		case found.name != t.name:
			return nil
		}
	}
	return found
}

// isFull reports whether the rename that queued a token is the last that its name can take.
func (m *moves) isFull(to *token) bool { return !to.hides && !m.mayReplace }

// pairByNames pairs each half that can have only one other half. That is either next to
// it, or hidden in an earlier event.
func (m *moves) pairByNames() {
	paired := map[*token]bool{}
	for _, from := range m.from {
		if !from.isSingle() {
			continue
		}
		to := only(m.to, func(to *token) bool {
			return to.name != from.name && (to == from.next || (to.index < from.index && !m.isFull(to)))
		})
		if to != nil && m.add(&rename{from: from, to: to, at: from, sure: true, timed: true}) {
			paired[to] = true
		}
	}
	for _, to := range m.to {
		if paired[to] {
			continue
		}
		from := only(m.from, func(from *token) bool {
			return from.name != to.name && (!to.isSingle() || from == to.prev || (from.index < to.index && from.hides))
		})
		switch {
		case from == nil:
		case from.index < to.index:
			m.add(&rename{from: from, to: to, at: to, sure: true, timed: to.isSingle()})
		case len(m.moved) == 1 && from.index < m.moved[0].index: // A file has come back.
			m.add(&rename{from: from, to: to, at: m.moved[0], sure: true})
		}
	}
	for _, r := range m.renames {
		m.findMover(r)
	}
}

// add takes a rename, unless it would be told as sure and may be half of an exchange.
func (m *moves) add(r *rename) bool {
	has := func(n *name, bit uint64) bool {
		return slices.ContainsFunc(n.tokens, func(t *token) bool { return t.burst == r.at.burst && t.has(bit) })
	}
	if r.sure && m.mayExchange && has(r.from.name, movedTo) && has(r.to.name, movedFrom) {
		return false
	}
	m.renames = append(m.renames, r)
	return true
}

// lastHalf returns the token that the events on a rename's files follow, unless they are hidden.
func (r *rename) lastHalf() *token {
	if r.at.next == r.to {
		return r.to
	}
	return r.at
}

// end returns the last token that can belong to a rename that is timed.
func (r *rename) end() *token {
	last := r.lastHalf()
	if last.next.isSelf(counted) {
		last = last.next
	}
	if last.next.isSelf(movedSelf) {
		last = last.next
	}
	return last
}

// findMover identifies the file of a rename if just one has moved by then.
func (m *moves) findMover(r *rename) {
	limit := len(m.tokens)
	if r.timed {
		limit = r.end().index
	}
	if len(m.moved) > 0 && m.moved[0].index <= limit && (len(m.moved) == 1 || m.moved[1].index > limit) {
		r.identify(m.moved[0])
		r.first = r.from == m.from[0] && r.from.next == r.to && !r.from.has(deleted)
	}
}

func (r *rename) identify(mover *token) {
	r.fid = mover.FID
	if between := r.lastHalf().next; r.timed && between.isSelf(counted) && between.next == mover && mover.prev.burst == mover.burst {
		r.victim = between.FID
	}
}

// pairByFiles follows each moved file from the name that it first left.
func (m *moves) pairByFiles() {
	identified := map[format.FID]bool{}
	byFrom := map[*name]*rename{}
	for _, r := range m.renames {
		identified[r.fid] = true
		if r.fid.IsZero() {
			byFrom[r.from.name] = r
		}
	}
	oneNameEach := true // of the files that have moved so far
	for _, mover := range m.moved {
		from := m.originOf(mover)
		if from != nil {
			first := !from.has(deleted) && (!from.has(created) || (oneNameEach && from == halfBefore(mover)))
			m.left[from] = true
			switch r := byFrom[from.name]; {
			case r == nil && !identified[mover.FID]:
				m.follow(mover, from, first)
			case r == nil || r.from != from:
			case !from.hides, oneNameEach && r.end() == mover && m.wentStraight(mover, from, r.to):
				r.identify(mover)
			}
		}
		identified[mover.FID] = true
		oneNameEach = oneNameEach && m.hasOneName(mover.FID)
	}
}

// halfBefore returns what can be the first half of the rename that queued a token.
func halfBefore(mover *token) *token {
	t := mover.prev
	if t.isSelf(counted) {
		t = t.prev
	}
	if t.has(movedTo) && t.prev.has(movedFrom) {
		t = t.prev
	}
	return t
}

// isTimed reports whether a token on a file itself was queued by the file's move.
func isTimed(mover *token) bool { return mover.Mask&^(unix.FAN_ONDIR|deletedSelf) == movedSelf }

// originOf returns the event on the name from which the thread first moved a file.
func (m *moves) originOf(mover *token) *token {
	if slices.ContainsFunc(m.moved, func(t *token) bool { return t.index < mover.index && t.FID == mover.FID }) {
		return nil
	}
	adjacent, opening := halfBefore(mover), m.factsOf(mover.FID).openedAs
	return only(m.from, func(from *token) bool {
		switch {
		case isTimed(mover) && (from.index > mover.index || (from != adjacent && !from.hides)):
			return false
		case isTimed(mover) && opening != nil && m.hasOneName(mover.FID) && m.isLeftOnlyBy(opening.Link, mover):
			return from.Link == opening.Link
		}
		// Once a name's first file is gone, only one that was put there otherwise can follow.
		return !m.left[from] || from.has(created) || len(from.name.tokens) > 1
	})
}

// isLeftOnlyBy reports whether no other burst than a token's takes a name from a file.
func (m *moves) isLeftOnlyBy(link tree.Link, t *token) bool {
	n := m.byLink[link]
	return n != nil && !slices.ContainsFunc(n.tokens, func(other *token) bool { return other.burst != t.burst && !other.isOnly(created) })
}

// follow adds the rename of a file whose origin is known, if it is known where it went.
func (m *moves) follow(mover, from *token, first bool) {
	r := &rename{from: from, at: mover, fid: mover.FID, sure: true, timed: isTimed(mover), first: first}
	r.to = only(m.to, func(to *token) bool { return to.name != from.name && (!r.timed || to.index < mover.index) })
	if seenAt := m.factsOf(mover.FID).seenAt; r.to == nil && seenAt != nil && seenAt != from.name {
		r.to = only(m.to, func(to *token) bool { return to.name == seenAt && to.index < mover.index })
		r.sure = r.to != nil && m.wentStraight(mover, from, r.to)
	}
	if r.to == nil {
		return
	}
	for _, half := range []*token{r.from, r.to} {
		if half.index > r.at.index {
			r.at = half
		}
	}
	m.add(r)
}

// wentStraight reports whether a file that has left a name went to another by that same
// rename: it was seen there, and could not have stopped over anywhere.
func (m *moves) wentStraight(mover, from, to *token) bool {
	return !m.hasStopover && m.hasOneName(mover.FID) && m.factsOf(mover.FID).seenAt == to.name &&
		len(to.name.tokens) == 1 && !to.has(created) && m.isLeftOnlyBy(from.Link, mover)
}

// isComplete reports whether every rename of the burst has been found, each at its place.
func (m *moves) isComplete() bool {
	if len(m.renames) != len(m.from) || len(m.renames) != len(m.to) {
		return false
	}
	from, to := map[*token]bool{}, map[*token]bool{}
	for _, r := range m.renames {
		if !r.sure || !r.timed || from[r.from] || to[r.to] {
			return false
		}
		from[r.from], to[r.to] = true, true
	}
	// One more would need a name that has been given again, a file for that, and a name to go to.
	return !slices.ContainsFunc(m.from, func(from *token) bool {
		hasFile := len(m.moved) > 1 || from.name.has(movedTo) || !from.isDir()
		return from.hides && hasFile && slices.ContainsFunc(m.to, func(to *token) bool { return to.name != from.name && !m.isFull(to) })
	})
}
