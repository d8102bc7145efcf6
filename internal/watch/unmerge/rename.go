package unmerge

import (
	"slices"

	"github.com/llfeed/llfeed/format"
)

// tail is the events that follow the halves of a rename. Either may be hidden.
type tail struct{ victim, mover *token }

func tailAfter(half *token) tail {
	first := half.next
	switch {
	case !first.isOnSelf() || first.isDir() != half.isDir() || first.begun:
	case first.has(movedSelf):
		return tail{mover: first}
	case first.has(counted) && first.next.isSelf(movedSelf) && first.next.isDir() == half.isDir():
		return tail{victim: first, mover: first.next}
	}
	return tail{}
}

// mayHideMover reports whether the FAN_MOVE_SELF of the file under a name can be hidden.
// Then one that follows may belong to the thread's next rename.
func (s *story) mayHideMover(from *token) bool {
	b, f := s.burstOf(from), from.name.holder
	switch {
	case len(b.moved) == 0:
		return false
	case len(b.strays) > 0 && (f == nil || f.fid.IsZero()), s.isSuspect(from.name):
		return true
	}
	return f != nil && (b.moved[f.fid] || (f.moved && f.fid.IsZero()))
}

// renameFrom explains an event that begins with FAN_MOVED_FROM.
func (s *story) renameFrom(from *token) {
	to := from.next
	if !to.has(movedTo) || to.isDir() != from.isDir() || to.Link == from.Link {
		end := tailAfter(from)
		s.rename(from, s.hiddenTarget(from, end.mover), end)
		return
	}
	// With the rest of this rename hidden, the next event would be another operation's.
	if s.mayHideMover(from) && len(s.targetsFor(from)) > 0 && (!to.isSingle() || s.hasOtherSource(from)) {
		s.rename(from, nil, tail{})
		return
	}
	to.name, to.begun = s.history.name(to.Link), true
	s.rename(from, to, tailAfter(to))
}

func (s *story) hasOtherSource(from *token) bool {
	return slices.ContainsFunc(s.burstOf(from).sources, func(t *token) bool {
		return t != from && t.isDir() == from.isDir()
	})
}

// renameTo explains an event that begins with FAN_MOVED_TO, whose first half is hidden.
func (s *story) renameTo(to *token) {
	from := s.sourceOfMover(to)
	if from == nil {
		from = s.onlySource(to)
	}
	if from == nil {
		s.arriveFromNowhere(to)
		return
	}
	s.rename(from, to, tailAfter(to))
}

// sourceOfMover returns the event on the name where the file was that has moved after to.
func (s *story) sourceOfMover(to *token) *token {
	mover := tailAfter(to).mover
	if mover == nil {
		return nil
	}
	from := s.eventAt(to, mover.FID, movedFrom)
	if from == nil || from.Link == to.Link {
		return nil
	}
	return from
}

// sourcesFor returns the events that can hide the first half of a rename.
func (s *story) sourcesFor(to *token) []*token {
	return slices.DeleteFunc(slices.Clone(s.burstOf(to).sources), func(t *token) bool {
		if t.Link == to.Link || t.isDir() != to.isDir() {
			return true
		}
		// A lock file that has been renamed away comes back only by an opening.
		return t.name.holder == nil && !t.has(movedTo) && t.pending&created == 0 && len(t.name.tokens) == 1 && t.next.opens(t)
	})
}

func (s *story) onlySource(to *token) *token {
	sources := s.sourcesFor(to)
	if len(sources) > 1 { // Those that are known to be free are out.
		sources = slices.DeleteFunc(sources, func(t *token) bool {
			return t.name.holder == nil && t.pending&(created|movedTo) == 0 && !s.isSuspect(t.name) && t.pending&movedFrom == 0
		})
	}
	if len(sources) != 1 {
		return nil
	}
	return sources[0]
}

// targetsFor returns the events that can hide the second half of a rename.
func (s *story) targetsFor(from *token) []*token {
	return slices.DeleteFunc(slices.Clone(s.burstOf(from).arrivals), func(t *token) bool {
		return t.Link == from.Link || t.isDir() != from.isDir()
	})
}

// hiddenTarget returns the event that hides where a file went, if that is sure.
func (s *story) hiddenTarget(from, mover *token) *token {
	targets := s.targetsFor(from)
	if len(targets) == 1 {
		return targets[0]
	}
	if mover == nil || mover.has(counted) && !mover.isDir() {
		return nil
	}
	// The file has one name, and was seen under it. No other rename can have led there.
	i := slices.IndexFunc(targets, func(t *token) bool { return s.batch.Seen[t.Link].FID == mover.FID && t.nextOnName == nil })
	if i < 0 || targets[i].pending&movedTo == 0 && s.burstOf(from).mayRefill(targets[i]) {
		return nil
	}
	return targets[i]
}

// renameHidden explains a rename of which both halves are hidden. Its mover may be too.
func (s *story) renameHidden(from, mover *token) {
	to := s.hiddenTarget(from, mover)
	if mover == nil && (from.isDir() || len(from.name.tokens) > 1) {
		to = nil // It is not known when it happened.
	}
	s.rename(from, to, tail{mover: mover})
}

// movedFile returns the FID of the file that a rename moves, if that is sure.
func (s *story) movedFile(from, to *token, end *tail) format.FID {
	b, f := s.burstOf(from), from.name.holder
	if end.mover != nil && (end.mover.begun || !s.mayHideMover(from) || (f != nil && f.fid == end.mover.FID)) {
		return end.mover.FID
	}
	mover := end.mover
	*end = tail{}
	switch {
	case f != nil && b.moved[f.fid] && (len(b.moved) == 1 && mover == nil || !s.isSuspect(from.name)):
		return f.fid
	case mover == nil && len(b.moved) == 1 && len(b.strays) == 1:
		for fid := range b.strays {
			return fid
		}
	case to != nil && to.nextOnName == nil && to.isSingle() && !s.hasOtherSource(from):
		// A later rename to that name would show as a move from a name with no target.
		if fid := s.batch.Seen[to.Link].FID; b.strays[fid] && from.isDir() {
			return fid
		}
	}
	if f != nil && !f.fid.IsZero() {
		from.name.doubted = true
	}
	return format.FID{}
}

// rename tells a rename. If to is nil, it is not known where the file went.
func (s *story) rename(from, to *token, end tail) {
	b := s.burstOf(from)
	from.pending &^= movedFrom
	fid := s.movedFile(from, to, &end)
	for _, t := range []*token{end.victim, end.mover} {
		if t != nil {
			t.begun = true
		}
	}
	partner, sure := s.partnerOf(from, to, end)
	if !fid.IsZero() {
		b.moved[fid] = true
		delete(b.strays, fid)
	}
	if to == nil || !sure {
		s.leaveForNowhere(from, to, fid)
		return
	}
	to.pending &^= movedTo
	f := s.holder(from.name, fid, from.isDir())
	f.moved = true
	if partner != nil {
		s.exchange(from, to, f, partner)
		return
	}
	victim := s.victimOf(to, end.victim)
	s.put(from.name, nil)
	s.put(to.name, f)
	told := s.tell(Rename, from, f, from.name)
	told.Target, told.other = to.Link, victim
}

// partnerOf returns the FAN_MOVE_SELF of the other file, if a rename is the first half of
// an exchange. It reports false if it may be one.
func (s *story) partnerOf(from, to *token, end tail) (partner *token, sure bool) {
	if to == nil || end.victim != nil {
		return nil, true
	}
	after := to.next
	if end.mover != nil {
		after = end.mover.next
	}
	// Each half of the way back is either hidden in that of the way there, or comes next.
	var halves []*token
	for _, half := range []struct {
		on  *token
		bit uint64
	}{{to, movedFrom}, {from, movedTo}} {
		switch {
		case after.has(half.bit) && after.Link == half.on.Link:
			halves, after = append(halves, after), after.next
		case !half.on.has(half.bit):
			return nil, true
		}
	}
	n := to.name
	switch {
	case n.known && n.holder == nil && !s.isSuspect(n) && n.findPending(created) == nil:
		return nil, true
	case end.mover != nil && after.isSelf(movedSelf) && after.FID != end.mover.FID && len(s.burstOf(from).sources) <= 1:
		if len(halves) > 0 && halves[0].Link == to.Link {
			halves[0].pending &^= movedFrom
		}
		if len(halves) > 0 && halves[len(halves)-1].Link == from.Link {
			halves[len(halves)-1].pending &^= movedTo
		}
		for _, t := range halves {
			t.begun = true
		}
		return after, true
	}
	// With no second file to be seen, one went there and came back.
	mayHide := len(s.burstOf(from).moved) > 0 || after.isSelf(movedSelf) && (end.mover == nil || after.FID != end.mover.FID)
	return nil, !mayHide
}

func (s *story) exchange(from, to *token, f *file, partner *token) {
	b := s.burstOf(from)
	partner.begun, b.moved[partner.FID] = true, true
	if partner.isDir() == from.isDir() {
		from.pending &^= movedTo
		to.pending &^= movedFrom
	}
	other := s.holder(to.name, partner.FID, partner.isDir())
	other.moved = true
	s.put(from.name, other)
	s.put(to.name, f)
	told := s.tell(Exchange, from, f, from.name)
	told.Target, told.other = to.Link, other
}

// victimOf returns the file that a rename replaces, or nil if none is known.
func (s *story) victimOf(to, count *token) *file {
	n, f := to.name, to.name.holder
	switch {
	case count != nil:
		f = s.holder(n, count.FID, to.isDir())
	case f == nil:
		if to.isDir() && !n.known {
			s.notePossibleRemoval(to)
		}
		return nil
	case f.dir != to.isDir(), n.findPending(deleted|movedFrom) != nil:
		s.vacate(n)
		return nil
	case s.isSuspect(n), !f.dir && !f.fid.IsZero() && !s.isCountedAround(to, f.fid):
		s.drop(n)
		return nil
	}
	if f.dir {
		s.settleEmptiedDirs()
		s.noteRemoval(n, f, to)
	}
	return f
}

// isCountedAround reports whether a file's link count has changed by the end of a rename.
func (s *story) isCountedAround(to *token, fid format.FID) bool {
	return s.burstOf(to).counted[fid] || (to.next.isSelf(counted) && to.next.FID == fid)
}

// leaveForNowhere tells that a file has left a name, for one that the look will find.
func (s *story) leaveForNowhere(from, to *token, fid format.FID) {
	s.doubtMoves(s.burstOf(from), from.isDir())
	if !from.isDir() {
		s.holder(from.name, fid, false)
		s.take(from.name, from).Uncertain = true
	}
	if to != nil {
		s.arriveFromNowhere(to)
	}
}

// arriveFromNowhere tells that some file has got a name by a rename.
func (s *story) arriveFromNowhere(to *token) {
	to.pending &^= movedTo
	s.doubtMoves(s.burstOf(to), to.isDir())
	if to.isDir() {
		s.tangle(to.name)
		return
	}
	s.drop(to.name)
	s.give(to.name, format.FID{}, false, to).Uncertain = true
}

// doubtMoves follows a rename that may have been between any of a thread's names.
func (s *story) doubtMoves(b *burst, dir bool) {
	ends := slices.Concat(b.arrivals, b.sources)
	if b.last.has(movedFrom) {
		ends = append(ends, b.last)
	}
	for _, t := range ends {
		switch {
		case t.isDir() != dir:
		case dir:
			s.tangle(t.name)
		default:
			t.name.doubted = true
		}
	}
}
