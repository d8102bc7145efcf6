package unmerge

// The events inside a directory give its FID, and its removal gives its name. Once it is
// gone, only matching the two tells the paths of those events.
//
// The matching rests on one assumption: a thread that removes directories gets their
// FAN_DELETE_SELF. That is false of a directory that is in use, whose last user gets it
// later. This leaves a thread with more or fewer than it has removed, which is noticed.
// To mislead, it takes a second such directory that makes up for the first.

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// maxPasses bounds the matching, in which each match can lead to others.
	maxPasses = 6
	// maxAmong bounds the names of a Gone step.
	maxAmong = 256
)

// corpse is a directory that is known to be deleted.
type corpse struct {
	*facts
	fid     format.FID
	thread  int32  // the one that removed it, or zero if that is not known
	knownAt *name  // its name, if earlier batches have shown that
	removal *token // its match
}

// matcher pairs removals with directories.
type matcher struct {
	*story
	removals []*token
	corpses  []*corpse
	// surplus is how many more directories than removals each thread has.
	surplus map[int32]int
	taken   map[*token]bool
}

// placeDirs finds the names of the directories that do not move.
func (s *story) placeDirs() {
	m := &matcher{story: s, surplus: map[int32]int{}, taken: map[*token]bool{}}
	removers := map[int32]bool{}
	for _, t := range s.tokens {
		if t.isDir() && t.has(deleted|movedTo) {
			m.removals = append(m.removals, t)
			removers[t.Thread] = true
		}
		if t.isDir() && t.has(deleted) {
			m.surplus[t.Thread]--
		}
	}
	m.findCorpses(removers)
	m.match(false)
	m.dropContradictions()
	// With as many directories as removals, it is all but sure that none is hidden.
	if !slices.ContainsFunc(m.removals, func(t *token) bool { return m.surplus[t.Thread] != 0 || t.has(movedTo) }) {
		m.match(true)
	}
	for _, c := range m.corpses {
		m.place(c)
	}
	for _, n := range s.names {
		if f := s.factsOf(n.sight.FID); n.sight.Dir && !n.sight.FID.IsZero() && !f.moved {
			f.home = n
		}
	}
}

func (m *matcher) findCorpses(removers map[int32]bool) {
	listed, knownAt := map[format.FID]bool{}, map[format.FID]*name{}
	for _, n := range m.names {
		if n.holder != nil && !n.doubted {
			knownAt[n.holder.fid] = n
		}
	}
	add := func(fid format.FID, thread int32) {
		if listed[fid] {
			return
		}
		listed[fid] = true
		c := &corpse{facts: m.factsOf(fid), fid: fid, knownAt: knownAt[fid]}
		if removers[thread] && thread != 0 {
			c.thread = thread
		}
		// One that nothing can have removed waits for its removal to be queued.
		mayBeVictim := slices.ContainsFunc(m.removals, func(t *token) bool { return t.Thread == thread && t.has(movedTo) && c.mayEnd(t) })
		if !mayBeVictim && slices.ContainsFunc(m.removals, c.mayEnd) {
			m.surplus[c.thread]++
		}
		m.corpses = append(m.corpses, c)
	}
	for _, t := range m.tokens {
		switch tail := m.tails[t.Thread]; {
		case t.prev != nil:
		case tail.Mask == deleted:
			listed[tail.FID] = true
		case tail.Mask == deletedSelf:
			f := m.factsOf(tail.FID)
			f.first, f.end = -1, &token{Event: tail, index: -1, next: t}
			add(tail.FID, t.Thread)
		}
	}
	for _, t := range m.tokens {
		if t.isDir() && t.isSelf(deletedSelf) {
			add(t.FID, t.Thread)
		}
	}
	for _, t := range m.tokens {
		if m.batch.Removed[t.Link.Parent] {
			add(t.Link.Parent, 0)
		}
	}
	slices.SortStableFunc(m.corpses, func(a, b *corpse) int { return b.earliest() - a.earliest() })
}

// earliest returns an index that the directory's removal cannot precede.
func (c *corpse) earliest() int { return max(c.lastInside, c.lastOpened) + 1 }

// mayBeOld reports whether the directory can have been removed before the batch, and in use since.
func (c *corpse) mayBeOld() bool { return c.earliest() == 0 && !c.counted }

// mayEnd reports whether a token can have removed a directory.
func (c *corpse) mayEnd(t *token) bool {
	if t.Link.Parent == c.fid || (!t.has(deleted) && !c.counted) || (c.knownAt != nil && !c.moved && c.knownAt != t.name) {
		return false
	}
	if c.end.isOnly(deletedSelf) && t.index > c.end.index && t != c.end.next {
		return false
	}
	// A hidden removal is that of a directory that came to the name after the event.
	mayHide := t.hides || t.replaces || !t.isSingle()
	return t.index >= c.earliest() || (mayHide && c.earliest() <= t.windowEnd && (c.moved || t.index < c.first))
}

// fits is mayEnd with the assumption.
func (m *matcher) fits(c *corpse, t *token) bool {
	if !c.mayEnd(t) {
		return false
	}
	lacksOne := m.surplus[t.Thread] < 0
	if c.thread == 0 {
		return lacksOne || !c.mayBeOld()
	}
	return c.thread == t.Thread || (lacksOne && m.surplus[c.thread] > 0)
}

// match matches each directory that only one removal is left for. To guess is to take
// each event for a single removal.
func (m *matcher) match(guess bool) {
	for _, c := range m.corpses {
		if c.removal != nil && guess {
			m.taken[c.removal] = true
		}
	}
	for range maxPasses {
		for _, c := range m.corpses {
			if c.removal != nil || (c.mayBeOld() && c.thread != 0 && m.surplus[c.thread] > 0) {
				continue
			}
			candidates := m.candidates(2, func(t *token) bool { return m.fits(c, t) && !m.taken[t] })
			if len(candidates) == 1 {
				t := candidates[0]
				c.removal, c.guessed, m.taken[t] = t, guess, guess || (!t.hides && !t.replaces)
			}
		}
		slices.Reverse(m.corpses)
	}
}

func (m *matcher) candidates(limit int, passes func(*token) bool) (found []*token) {
	for _, t := range m.removals {
		if len(found) < limit && passes(t) {
			found = append(found, t)
		}
	}
	return found
}

// dropContradictions undoes the matches of the threads that may have removed a directory
// for which no removal is left.
func (m *matcher) dropContradictions() {
	misled := map[int32]bool{}
	for _, c := range m.corpses {
		if c.removal != nil || slices.ContainsFunc(m.removals, func(t *token) bool { return m.fits(c, t) && !m.taken[t] }) {
			continue
		}
		for _, t := range m.removals {
			misled[t.Thread] = misled[t.Thread] || m.fits(c, t)
		}
	}
	for _, c := range m.corpses {
		if c.removal != nil && misled[c.removal.Thread] {
			c.removal = nil
		}
	}
}

// place tells where a directory has ended, as far as that is known.
func (m *matcher) place(c *corpse) {
	t := c.removal
	possible := []*token{t}
	if t == nil {
		possible = m.candidates(maxAmong, c.mayEnd)
	}
	switch {
	case c.end == nil:
	case c.end.index < m.end && ((t != nil && t.index >= m.end) || !slices.ContainsFunc(m.removals, c.mayEnd)):
		m.removing = append(m.removing, Event{Mask: deletedSelf, Thread: c.end.Thread, FID: c.fid})
	case c.end.index >= m.end && t != nil && t == c.end.prev && t.index < m.end:
		m.removing = append(m.removing, Event{Mask: deleted, Thread: c.end.Thread, FID: c.fid})
	}
	if t != nil && !c.moved {
		c.home = t.name
	}
	if t != nil && m.taken[t] && t.isSingle() && !t.hides && !c.guessed {
		t.removes = c.fid
	}
	mayBeOld := c.mayBeOld() && (t == nil || t.hides || t.replaces || c.guessed)
	if c.moved || c.first >= m.end || mayBeOld || (t == nil && (len(possible) < 2 || len(possible) == maxAmong)) {
		return
	}
	among := make([]tree.Link, len(possible))
	for i, t := range possible {
		among[i] = t.Link
	}
	m.steps = append(m.steps, step{Step: Step{Kind: Gone, Cause: -1, FID: c.fid, Dir: true, Among: among, Uncertain: c.guessed}})
}
