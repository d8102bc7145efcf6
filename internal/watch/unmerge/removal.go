package unmerge

// The events inside a directory give its FID, and its removal gives its name. Once it is
// gone, only matching the two tells the paths of those events.

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxPasses bounds the matching, in which each match can lead to others.
const maxPasses = 4

// removal is the end of a directory, by rmdir or by a rename over it.
type removal struct {
	link  tree.Link
	dir   *file  // nil if it only may have happened, or lies ahead
	cause *token // nil if its thread is not known
	// The directory was first mentioned after the index born, and emptied before latest.
	born, latest int
	replaces     bool // it is a rename that may have replaced nothing
	step         int  // of that rename
}

func (r *removal) isOpen() bool { return r.dir == nil || r.dir.fid.IsZero() }

// corpse is a directory that is known to be deleted.
type corpse struct {
	fid format.FID
	// It was first mentioned at the index first, and removed after emptied.
	first, emptied int
	self           *token // its FAN_DELETE_SELF, if a thread that removes directories has it
	counted        bool   // it has FAN_ATTRIB, as one that a rename replaces does
}

func (s *story) noteRemoval(n *name, dir *file, cause *token) {
	r := &removal{link: n.link, dir: dir, cause: cause, born: -1, latest: s.now + 1}
	if born, known := s.bornAt[dir]; known {
		r.born = born
	}
	if cause != nil && cause.index == s.now && !cause.begun {
		r.latest = s.now
	} else if cause != nil {
		r.latest = max(r.latest, cause.windowEnd)
	}
	s.removals = append(s.removals, r)
}

// notePossibleRemoval comes just before the step of a rename to a name that may be taken.
func (s *story) notePossibleRemoval(to *token) {
	s.removals = append(s.removals, &removal{link: to.Link, cause: to, born: -1, latest: to.index, replaces: true, step: len(s.steps)})
}

// isDead reports whether a directory is known to be deleted.
func (s *story) isDead(dir format.FID) bool {
	i, mentioned := s.firstMention[dir]
	return s.batch.Removed[dir] || (mentioned && s.tokens[i].isSelf(deletedSelf) && s.tokens[i].FID == dir)
}

// findCorpses returns the deleted directories that no step has removed.
func (s *story) findCorpses() (corpses []*corpse) {
	removers, byFID := map[int32]bool{}, map[format.FID]*corpse{}
	for _, r := range s.removals {
		if r.cause != nil {
			removers[r.cause.Thread] = true
		}
		if !r.isOpen() {
			byFID[r.dir.fid] = &corpse{}
		}
	}
	add := func(fid format.FID, carried bool) *corpse {
		if byFID[fid] == nil {
			c := &corpse{fid: fid, emptied: -1}
			if !carried {
				c.first = s.firstMention[fid]
				c.emptied = s.tokens[c.first].previous
			}
			if last, used := s.lastIn[fid]; used {
				c.emptied = max(c.emptied, last)
			} else {
				c.emptied-- // Its FAN_DELETE_SELF may follow the removal.
			}
			byFID[fid], corpses = c, append(corpses, c)
		}
		return byFID[fid]
	}
	for _, fid := range s.history.orphans {
		add(fid, true)
	}
	for _, t := range s.tokens {
		if s.batch.Removed[t.Link.Parent] {
			add(t.Link.Parent, false)
		}
		if t.isDir() && t.isSelf(deletedSelf) {
			c := add(t.FID, false)
			c.counted = c.counted || t.has(counted)
			if removers[t.Thread] {
				c.self = t
			}
		}
	}
	return corpses
}

// fits reports whether a removal can be that of a directory.
func (r *removal) fits(c *corpse) bool {
	return r.born < c.first && c.emptied < r.latest && r.link.Parent != c.fid && (!r.replaces || c.counted) &&
		(c.self == nil || r.cause == nil || r.cause.Thread == c.self.Thread)
}

// mayRepeat reports whether a removal's event can hide that of a later directory.
func (r *removal) mayRepeat(c *corpse) bool {
	t := r.cause
	return t != nil && t.has(deleted) && (!t.isSingle() || t.nextOnName != nil) && t.index < c.first && c.first < t.windowEnd &&
		r.link.Parent != c.fid && (c.self == nil || c.self.Thread == t.Thread)
}

// adjoins reports whether a directory's end was queued within the removal's system call.
func (r *removal) adjoins(c *corpse) bool {
	t, self := r.cause, c.self
	return self != nil && t.isSingle() && self.Mask == deletedSelf|unix.FAN_ONDIR && (self.next == t || t.next == self)
}

// matcher pairs removals with directories.
type matcher struct {
	*story
	corpses []*corpse
	// surplus is how many more directories than removals each thread has. If it has any,
	// some removals were repeated. If it lacks any, other threads held those directories.
	surplus map[int32]int
}

func (s *story) identifyRemovedDirs() {
	for _, t := range s.tokens[s.end:] {
		if t.isDir() && t.has(deleted|movedTo) {
			latest := t.index
			if !t.isSingle() {
				latest = t.windowEnd
			}
			s.removals = append(s.removals, &removal{link: t.Link, cause: t, born: -1, latest: latest, replaces: !t.has(deleted), step: -1})
		}
	}
	m := matcher{story: s, corpses: s.findCorpses(), surplus: map[int32]int{}}
	for _, r := range s.removals {
		if r.cause != nil && r.isOpen() && !r.replaces {
			m.surplus[r.cause.Thread]--
		}
	}
	for _, c := range m.corpses {
		if c.self != nil {
			m.surplus[c.self.Thread]++
		}
	}
	for range maxPasses {
		before := len(m.corpses)
		m.matchRemovals()
		m.matchCorpses()
		if len(m.corpses) == before {
			break
		}
	}
	m.tellUnplaced()
}

func (m *matcher) match(r *removal, c *corpse) {
	if r.replaces {
		r.dir = m.history.newFile(c.fid, true)
		m.steps[r.step].other = r.dir
	}
	r.dir.fid = c.fid
}

// matchRemovals matches each removal that only one directory fits.
func (m *matcher) matchRemovals() {
	for _, r := range m.removals {
		if r.dir == nil || r.cause == nil || !r.isOpen() {
			continue
		}
		if c := m.onlyCorpse(r); c != nil {
			m.match(r, c)
			m.corpses = slices.DeleteFunc(m.corpses, func(other *corpse) bool { return other == c })
		}
	}
}

func (m *matcher) onlyCorpse(r *removal) *corpse {
	var own, others, adjoining []*corpse
	for _, c := range m.corpses {
		switch {
		case !r.fits(c):
		case c.self == nil:
			others = append(others, c)
		case r.adjoins(c):
			adjoining = append(adjoining, c)
			fallthrough
		default:
			own = append(own, c)
		}
	}
	surplus := m.surplus[r.cause.Thread]
	switch {
	case len(adjoining) == 1 && surplus == 0 && adjoining[0].self.next == r.cause && !m.hasHiddenRemoval(r.cause):
		return adjoining[0]
	case len(own) == 1 && surplus >= 0:
		return own[0]
	case len(own)+len(others) != 1:
		return nil
	}
	// The true directory may not have shown yet, and this one may be that of the next removal.
	c, next := slices.Concat(own, others)[0], r.cause.next
	for next != nil && !next.isOnName() {
		next = next.next
	}
	if next.has(deleted) && next.isDir() && !m.hasOtherCorpse(next, c) {
		return nil
	}
	return c
}

// hasHiddenRemoval reports whether a thread has removed a directory with no event of its own.
func (m *matcher) hasHiddenRemoval(t *token) bool {
	return slices.ContainsFunc(m.removals, func(r *removal) bool {
		return r.cause != nil && r.cause.Thread == t.Thread && r.cause.index < t.index && r.latest > t.index && r.isOpen()
	})
}

func (m *matcher) hasOtherCorpse(t *token, c *corpse) bool {
	r := removal{link: t.Link, cause: t, born: -1, latest: t.index}
	return slices.ContainsFunc(m.corpses, func(other *corpse) bool { return other != c && r.fits(other) })
}

// matchCorpses matches each directory that only one removal fits.
func (m *matcher) matchCorpses() {
	m.corpses = slices.DeleteFunc(m.corpses, func(c *corpse) bool {
		if c.self == nil {
			return false
		}
		fitting := m.removalsOf(c, m.surplus[c.self.Thread] > 0)
		if len(fitting) != 1 || !fitting[0].isOpen() || fitting[0].step < 0 || !fitting[0].fits(c) {
			return false
		}
		m.match(fitting[0], c)
		return true
	})
}

func (m *matcher) removalsOf(c *corpse, withRepeats bool) (fitting []*removal) {
	for _, r := range m.removals {
		if (r.isOpen() && r.fits(c)) || (withRepeats && r.mayRepeat(c)) {
			fitting = append(fitting, r)
		}
	}
	return fitting
}

// tellUnplaced gives the names that the unmatched directories may have had. Those whose
// removal may yet come wait for one more batch.
func (m *matcher) tellUnplaced() {
	waited := m.history.orphans
	m.history.orphans = nil
	for _, c := range m.corpses {
		fitting := m.removalsOf(c, true)
		isAhead := func(r *removal) bool { return r.step < 0 }
		if len(fitting) == 0 || slices.ContainsFunc(fitting, isAhead) || c.self == nil {
			if !slices.Contains(waited, c.fid) || m.batch.Removed[c.fid] || len(m.batch.Events) == 0 {
				m.history.orphans = append(m.history.orphans, c.fid)
			}
		}
		if !slices.ContainsFunc(fitting, func(r *removal) bool { return !isAhead(r) }) {
			continue
		}
		told := step{Step: Step{Kind: Unplaced, Cause: -1, FID: c.fid, Dir: true}}
		for _, r := range fitting {
			told.Among = append(told.Among, r.link)
		}
		told.Among = slices.Compact(told.Among)
		m.steps = append(m.steps, told)
	}
}
