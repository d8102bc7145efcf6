package unmerge

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// readName explains an event on a name.
func (s *story) readName(t *token) {
	s.reach(t)
	if !t.begun {
		switch s.firstOperation(t) {
		case created:
			s.create(t, s.createdFile(t))
		case deleted:
			s.delete(t, s.countedFile(t))
		case movedFrom:
			s.renameFrom(t)
		case movedTo:
			s.renameTo(t)
		}
		t.begun = true
	}
	// Nothing shows when a hidden mkdir came, but it must be told before what is done inside.
	if t.isDir() && t.pending&(created|movedTo) == created && t.name.holder == nil {
		s.create(t, format.FID{})
	}
	b := s.burstOf(t)
	b.murky = b.murky || !t.isSingle()
}

// reach files an event under its name and its thread.
func (s *story) reach(t *token) {
	n, b := s.history.name(t.Link), s.burstOf(t)
	t.name, b.last = n, t
	if n.holder != nil {
		doubted := n.doubted
		s.put(n, n.holder)
		n.doubted = doubted
	}
	n.tokens = append(n.tokens, t)
	s.reached = append(s.reached, t)
	if t.has(movedTo) {
		b.arrivals = append(b.arrivals, t)
	}
	if !t.isSingle() {
		s.merged = append(s.merged, t)
	} else if len(n.tokens) == 1 {
		return
	}
	// An operation can be repeated once another has undone it.
	for _, other := range n.tokens {
		theirs := s.burstOf(other)
		theirs.murky = theirs.murky || other != t
		if other.has(movedFrom) && !slices.Contains(theirs.sources, other) {
			theirs.sources = append(theirs.sources, other)
		}
	}
}

// firstOperation picks the bit that queued the event.
func (s *story) firstOperation(t *token) uint64 {
	if t.isSingle() {
		return t.Mask & NameEvents
	}
	n := t.name
	leaves := t.has(movedFrom) && (t.next.has(movedTo) || t.next.isSelf(movedSelf|counted))
	switch {
	case t.has(movedTo) && s.sourceOfMover(t) != nil:
		return movedTo
	case t.has(created) && s.isCreatedFirst(t):
		return created
	case t.has(deleted) && !t.count.IsZero():
		return deleted
	case leaves && (n.holder != nil || !n.known):
		return movedFrom
	case t.has(movedTo) && len(s.sourcesFor(t)) > 0:
		return movedTo
	case t.has(deleted):
		return deleted
	case t.has(movedFrom):
		return movedFrom
	}
	return created
}

// isCreatedFirst decides between "made and taken away" and "taken away and made again".
// Both happened either way, and a wrong choice shows when the name is looked at.
func (s *story) isCreatedFirst(t *token) bool {
	n := t.name
	if n.known && len(n.tokens) == 1 {
		return n.holder == nil
	}
	if !t.has(deleted | movedFrom) {
		return true
	}
	if !t.isDir() && t.next.opens(t) {
		return t.count.IsZero() || !t.has(deleted)
	}
	if after := t.nextOnName; after != nil {
		return !after.isSingle() || after.has(created|movedTo)
	}
	if !t.isDir() && !t.has(movedFrom) && len(s.burstOf(t).counted) == 0 {
		return true // An unlink would have changed a link count.
	}
	return !s.batch.Seen[t.Link].Exists
}

// createdFile returns the file that got the name of an event that begins with FAN_CREATE.
func (s *story) createdFile(t *token) format.FID {
	open := t.next
	if t.isDir() {
		return format.FID{}
	}
	if open.opens(t) && (t.nextOnName == nil || t.nextOnName.index > open.index) {
		// The thread may as well have made a symlink there, and later another file.
		if s.firstMention[open.FID] == open.index || open.FID == t.count {
			return open.FID
		}
	}
	if s.isLinked(t) {
		return t.count
	}
	return format.FID{}
}

// isLinked reports whether a creation surely is a hard link to the file that was counted.
func (s *story) isLinked(t *token) bool {
	if t.count.IsZero() || !t.has(created) || t.isDir() || (t.next.opens(t) && t.next.FID != t.count) {
		return false
	}
	return !s.burstOf(t).murky || s.batch.Seen[t.Link].FID == t.count
}

// countedFile returns the file that lost the name of an event that begins with FAN_DELETE.
// The count before it may be that of a hidden operation, if this one's is hidden too.
func (s *story) countedFile(t *token) format.FID {
	if b := s.burstOf(t); !t.isDir() && (!b.murky || len(b.counted) <= 1) {
		return t.count
	}
	return format.FID{}
}

func (s *story) create(t *token, fid format.FID) {
	t.pending &^= created
	if t.name.holder != nil && t.begun && t.nextOnName != nil && t.nextOnName.index <= s.now {
		t.name.doubted = true // It is not known which of the two came first.
	}
	s.vacate(t.name)
	s.give(t.name, fid, t.isDir(), t)
}

func (s *story) delete(t *token, fid format.FID) {
	t.pending &^= deleted
	n := t.name
	if f := n.holder; f != nil && fid.IsZero() && !f.fid.IsZero() {
		switch {
		case f.dir && s.isDead(f.fid), !f.dir && s.isOnlyCandidate(t, f.fid):
			fid = f.fid
		case !f.dir:
			n.doubted = true
		}
	}
	s.holder(n, fid, t.isDir())
	s.take(n, t)
}

// isOnlyCandidate reports whether a file that was last known under an event's name is
// the one that the event's thread unlinked there, or replaced.
func (s *story) isOnlyCandidate(t *token, fid format.FID) bool {
	if t.count == fid {
		return true
	}
	b := s.burstOf(t)
	return b.counted[fid] && (len(b.counted) == 1 || !s.isSuspect(t.name))
}

// readUse finds a hidden creation, by the opening of a file that is new.
func (s *story) readUse(t *token) {
	s.burstOf(t).last = t
	s.createByOpen(t)
}

func (s *story) createByOpen(open *token) {
	n := s.history.recent[open.Link]
	if n == nil || open.begun || !open.has(unix.FAN_OPEN) || s.firstMention[open.FID] != open.index {
		return
	}
	open.begun = true
	i := slices.IndexFunc(n.tokens, func(t *token) bool { return t.Thread == open.Thread && t.has(created) && !t.isDir() })
	switch f := n.holder; {
	case i < 0, f != nil && f.fid == open.FID:
	case len(n.tokens) > 1: // Another thread may have put the file there.
		n.doubted = true
	case f == nil || !f.fid.IsZero() || n.findPending(deleted|movedFrom) != nil:
		s.create(n.tokens[i], open.FID)
	}
}

// readSelf finds the hidden operation that an event on a file itself belongs to.
func (s *story) readSelf(t *token) {
	b := s.burstOf(t)
	b.last = t
	if t.has(counted) {
		b.counted[t.FID] = true
	}
	if t.has(movedSelf) && !b.moved[t.FID] {
		b.moved[t.FID], b.strays[t.FID] = true, true
	}
	if t.begun {
		return
	}
	t.begun = true
	next := t.next
	if t.has(counted) && !t.isDir() && next.has(created|deleted) && !next.isDir() {
		next.count = t.FID
		if s.isLinked(next) || (next.has(deleted) && s.isAt(t.FID, next)) {
			return
		}
	}
	source, unlink := s.eventAt(t, t.FID, movedFrom), s.eventAt(t, t.FID, deleted)
	switch {
	case t.isDir() && t.Mask&^(unix.FAN_ONDIR|deletedSelf|movedSelf) != 0:
		return // It has its place from the opening of the directory, or a change of attributes.
	case t.has(movedSelf) && source != nil && (!t.has(counted) || !next.has(created) || next.next.opens(next)):
		s.renameHidden(source, t)
	case t.has(counted) && !t.has(movedSelf) && unlink != nil && s.isUnlinked(t, unlink):
		s.delete(unlink, t.FID)
	default:
		if t.has(movedSelf) && !t.has(counted) { // It is not known from where that file went where.
			s.doubtMoves(b, t.isDir())
		}
		return
	}
	if next != nil {
		next.count = format.FID{}
	}
}

// isUnlinked reports whether a file's count is that of a hidden unlink, and not that of
// the link or the rename that may follow.
func (s *story) isUnlinked(count, unlink *token) bool {
	next := count.next
	mayLink := next.has(created) && !next.isDir() && !next.next.opens(next)
	if mayLink && next.isSingle() && next.nextOnName == nil && next.index < s.end {
		mayLink = s.batch.Seen[next.Link].FID == count.FID
	}
	mayReplace := next.isSelf(movedSelf) && unlink.has(movedTo)
	return !mayLink && !mayReplace
}

func (s *story) isAt(fid format.FID, t *token) bool {
	n := s.history.recent[t.Link]
	return n != nil && n.holder != nil && n.holder.fid == fid
}

// eventAt returns the one event of t's thread that has a bit, and is on a name of the file.
func (s *story) eventAt(t *token, fid format.FID, bit uint64) (found *token) {
	for _, n := range s.where[fid] {
		if n.holder == nil || n.holder.fid != fid {
			continue
		}
		for _, other := range slices.Backward(n.tokens) {
			if other.Thread != t.Thread || !other.has(bit) || other.isDir() != t.isDir() {
				continue
			}
			if found != nil {
				return nil
			}
			found = other
			break
		}
	}
	return found
}

// finishOperation looks into the next window for the rest of an operation whose
// beginning is hidden in this one.
func (s *story) finishOperation(b *burst) {
	if b.last == nil || b.last.next == nil || b.last.next.begun {
		return
	}
	next := b.last.next
	if next.isSelf(counted) && !next.has(movedSelf) && next.next.isSelf(movedSelf) {
		next = next.next
	}
	switch {
	case next.has(movedTo):
		untold := slices.ContainsFunc(b.sources, func(t *token) bool { return t.pending&movedFrom != 0 })
		if len(b.sources) > 0 && (next.isSingle() || untold) {
			next.name = s.history.name(next.Link)
			s.renameTo(next)
			next.begun = true
		}
	case next.isSelf(movedSelf):
		if source := s.eventAt(next, next.FID, movedFrom); source != nil && (source.pending&movedFrom != 0 || !next.has(counted)) {
			s.renameHidden(source, next)
			next.begun = true
		}
	case !next.isOnName() && !next.isOnSelf():
		s.createByOpen(next)
	}
}
