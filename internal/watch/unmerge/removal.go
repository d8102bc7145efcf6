package unmerge

// The events inside a directory give its FID, and its removal gives its name. Once it is
// gone, only matching the two tells the paths of those events.
//
// The matching rests on one assumption: a thread that removes directories gets their
// FAN_DELETE_SELF, within the same call. That is false of a directory that is in use,
// whose last user gets it. One such directory leaves a thread with more or fewer than it
// has removed, which is noticed. It takes two that make up for each other to mislead.

import (
	"slices"

	"golang.org/x/sys/unix"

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
	// surplus is how many more directories than removals each thread has. With none,
	// no removal is hidden.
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
	m.match()
	m.dropContradictions()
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
			m.surplus[thread]++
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

// earliest returns an index that the directory's removal cannot precede, by the assumption.
func (c *corpse) earliest() int {
	index := c.lastInside + 1
	switch {
	case c.thread == 0:
	case c.end.has(unix.FAN_OPEN):
		index = max(index, c.end.index)
	case c.end.prev != nil:
		index = max(index, c.end.prev.index)
	}
	return index
}

// mayEnd reports whether a token can have removed a directory, no earlier than at an index.
func (c *corpse) mayEnd(t *token, earliest int) bool {
	if t.Link.Parent == c.fid || (!t.has(deleted) && !c.counted) || (c.knownAt != nil && !c.moved && c.knownAt != t.name) {
		return false
	}
	if c.end.isOnly(deletedSelf) && t.index > c.end.index && t != c.end.next {
		return false
	}
	// A hidden removal is that of a directory that came to the name after the event.
	hidden := (t.hides || t.replaces || !t.isSingle()) && earliest <= t.windowEnd && (c.moved || t.index < c.first)
	return t.index >= earliest || hidden
}

func (c *corpse) fits(t *token) bool {
	if c.thread != 0 && c.thread != t.Thread {
		return false
	}
	if c.counted && t.has(movedTo) { // More events come between a rename and its victim's end.
		return c.mayEnd(t, c.lastInside+1)
	}
	return c.mayEnd(t, c.earliest())
}

// takesOne reports whether a token stands for the removal of no more than one directory.
func (m *matcher) takesOne(t *token) bool {
	if t.has(movedTo) {
		return !t.hides && !t.replaces
	}
	hasVictim := slices.ContainsFunc(t.burst.tokens, func(t *token) bool { return t.isDir() && t.has(movedTo) })
	return !t.hides || (m.surplus[t.Thread] == 0 && !hasVictim)
}

// match matches each directory that only one removal is left for.
func (m *matcher) match() {
	for range maxPasses {
		for _, c := range m.corpses {
			if c.removal != nil {
				continue
			}
			candidates := m.candidates(2, func(t *token) bool { return c.fits(t) && !m.taken[t] })
			if len(candidates) == 1 {
				c.removal = candidates[0]
				m.taken[c.removal] = m.takesOne(c.removal)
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
		if c.removal != nil || slices.ContainsFunc(m.removals, func(t *token) bool { return c.fits(t) && !m.taken[t] }) {
			continue
		}
		for _, t := range m.removals {
			misled[t.Thread] = misled[t.Thread] || c.fits(t)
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
		possible = m.candidates(maxAmong, func(t *token) bool { return c.mayEnd(t, c.lastInside+1) })
	}
	switch {
	case c.end == nil:
	case c.end.index < m.end && ((t != nil && t.index >= m.end) || !slices.ContainsFunc(m.removals, c.fits)):
		m.removing = append(m.removing, Event{Mask: deletedSelf, Thread: c.end.Thread, FID: c.fid})
	case c.end.index >= m.end && t != nil && t == c.end.prev && t.index < m.end:
		m.removing = append(m.removing, Event{Mask: deleted, Thread: c.end.Thread, FID: c.fid})
	}
	if t != nil && !c.moved {
		c.home = t.name
	}
	if t != nil && m.taken[t] && t.isSingle() {
		t.removes = c.fid
	}
	if c.moved || c.first >= m.end || (t == nil && (len(possible) < 2 || len(possible) == maxAmong)) {
		return
	}
	among := make([]tree.Link, len(possible))
	for i, t := range possible {
		among[i] = t.Link
	}
	m.steps = append(m.steps, step{Step: Step{Kind: Gone, Cause: -1, FID: c.fid, Dir: true, Among: among}})
}
