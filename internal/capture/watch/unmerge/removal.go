package unmerge

// The events inside a directory give its FID, and its removal gives its name. Once it is
// gone, only matching the two tells the paths of those events.
//
// The matching rests on one assumption: a thread that removes directories gets their
// FAN_DELETE_SELF. That is false of a directory that is in use, whose last user gets it
// later. This leaves a thread with more or fewer than it has removed, which is noticed.
// A wrong match takes a second such directory that makes up for the first.

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// maxPasses bounds the matching, in which each match can lead to others.
	maxPasses = 6
	// maxCandidates bounds the names of a Gone step.
	maxCandidates = 256
)

// deletedDir is a directory that is known to be deleted.
type deletedDir struct {
	fid     format.FID
	facts   *facts
	thread  int32  // the one that removed it, or zero if that is not known
	knownAt *name  // its name, if earlier batches have shown that
	removal *event // its match
}

// earliest returns an index that the directory's removal cannot precede.
func (d *deletedDir) earliest() int { return max(d.facts.lastInside, d.facts.lastOpened) + 1 }

// mayBeOld reports whether the directory can have been removed before the batch, and in use since.
func (d *deletedDir) mayBeOld() bool { return d.earliest() == 0 && !d.facts.relinked }

// mayEndBy reports whether an event can have removed the directory.
func (d *deletedDir) mayEndBy(e *event) bool {
	f := d.facts
	if e.Link.Parent == d.fid {
		return false
	}
	if !e.has(deleted) && !f.relinked { // A rename over it would have changed its link count.
		return false
	}
	if d.knownAt != nil && !f.moved && d.knownAt != e.name {
		return false
	}
	if f.end.isOnly(deletedSelf) && e.index > f.end.index && e != f.end.next {
		return false
	}
	if e.index >= d.earliest() {
		return true
	}
	// A hidden removal is that of a directory that came to the name after the event.
	mayHide := e.mayHide() || !e.isSingle()
	mayComeLater := f.moved || e.index < f.first
	return mayHide && mayComeLater && d.earliest() <= e.windowEnd
}

// removalMatcher pairs deleted directories with the events that can have removed one.
type removalMatcher struct {
	index    *index
	removals []*event
	removers map[int32]bool // the threads of those
	dirs     []*deletedDir
	listed   map[format.FID]bool // the directories that are not to be added to dirs again
	// surplus is how many more directories than removals each thread has.
	surplus map[int32]int
	// taken has the removals that are matched, and can serve no second directory.
	taken map[*event]bool
}

// matchRemovals finds the first names of the directories that do not move. It returns the
// Gone steps, and the removals that go on in the next batch.
func matchRemovals(x *index) (gone []Step, unfinished []Event) {
	m := &removalMatcher{
		index:    x,
		removers: map[int32]bool{},
		listed:   map[format.FID]bool{},
		surplus:  map[int32]int{},
		taken:    map[*event]bool{},
	}
	m.findRemovals()
	m.findDeletedDirs()
	m.match(false)
	m.dropContradictions()
	// With as many directories as removals, it is all but sure that none is hidden.
	if !slices.ContainsFunc(m.removals, func(e *event) bool { return m.surplus[e.Thread] != 0 || e.has(movedTo) }) {
		m.match(true)
	}
	for _, d := range m.dirs {
		m.applyMatch(d)
		if e, ok := m.unfinishedRemoval(d); ok {
			unfinished = append(unfinished, e)
		}
		if s, ok := m.goneStep(d); ok {
			gone = append(gone, s)
		}
	}
	for _, n := range x.names {
		if f := x.factsOf(n.seen.FID); n.seen.Dir && !n.seen.FID.IsZero() && !f.moved {
			f.firstName = n
		}
	}
	return gone, unfinished
}

func (m *removalMatcher) findRemovals() {
	for _, e := range m.index.events {
		if !e.isDir() || !e.has(deleted|movedTo) {
			continue
		}
		m.removals = append(m.removals, e)
		m.removers[e.Thread] = true
		if e.has(deleted) {
			m.surplus[e.Thread]--
		}
	}
}

// findDeletedDirs fills m.dirs, with those first whose removals can only be late.
func (m *removalMatcher) findDeletedDirs() {
	x := m.index
	knownAt := map[format.FID]*name{}
	for _, n := range x.names {
		if n.holder != nil && !n.doubted {
			knownAt[n.holder.fid] = n
		}
	}
	for _, e := range x.events {
		if e.prev != nil {
			continue
		}
		switch begun := x.begun[e.Thread]; begun.Mask {
		case deleted: // The batch before has matched it.
			m.listed[begun.FID] = true
		case deletedSelf:
			f := x.factsOf(begun.FID)
			f.first = -1
			f.end = &event{Event: begun, index: -1, next: e}
			m.addDir(begun.FID, e.Thread, knownAt)
		}
	}
	for _, e := range x.events {
		if e.isDir() && e.isSelf(deletedSelf) {
			m.addDir(e.FID, e.Thread, knownAt)
		}
	}
	for _, e := range x.events {
		if x.batch.Removed[e.Link.Parent] {
			m.addDir(e.Link.Parent, 0, knownAt)
		}
	}
	slices.SortStableFunc(m.dirs, func(a, b *deletedDir) int { return b.earliest() - a.earliest() })
}

// addDir adds a deleted directory, given the thread that got its FAN_DELETE_SELF.
func (m *removalMatcher) addDir(fid format.FID, thread int32, knownAt map[format.FID]*name) {
	if m.listed[fid] {
		return
	}
	m.listed[fid] = true
	d := &deletedDir{fid: fid, facts: m.index.factsOf(fid), knownAt: knownAt[fid]}
	if m.removers[thread] {
		d.thread = thread
	}
	mayBeReplaced := slices.ContainsFunc(m.removals, func(e *event) bool {
		return e.Thread == thread && e.has(movedTo) && d.mayEndBy(e)
	})
	// One that nothing can have removed waits for its removal to be queued.
	if !mayBeReplaced && slices.ContainsFunc(m.removals, d.mayEndBy) {
		m.surplus[d.thread]++
	}
	m.dirs = append(m.dirs, d)
}

// fits is mayEndBy with the assumption about threads.
func (m *removalMatcher) fits(d *deletedDir, e *event) bool {
	if !d.mayEndBy(e) {
		return false
	}
	lacksOne := m.surplus[e.Thread] < 0
	if d.thread == 0 {
		return lacksOne || !d.mayBeOld()
	}
	return d.thread == e.Thread || (lacksOne && m.surplus[d.thread] > 0)
}

// removalsLeftFor returns up to two removals that fit a directory and are not taken.
func (m *removalMatcher) removalsLeftFor(d *deletedDir) []*event {
	return m.firstRemovals(2, func(e *event) bool { return m.fits(d, e) && !m.taken[e] })
}

func (m *removalMatcher) firstRemovals(limit int, passes func(*event) bool) []*event {
	var found []*event
	for _, e := range m.removals {
		if len(found) < limit && passes(e) {
			found = append(found, e)
		}
	}
	return found
}

// match matches each directory that only one removal is left for. To guess is to take
// each event for a single removal.
func (m *removalMatcher) match(guess bool) {
	for _, d := range m.dirs {
		if d.removal != nil && guess {
			m.taken[d.removal] = true
		}
	}
	for range maxPasses {
		for _, d := range m.dirs {
			mayHaveNoRemoval := d.mayBeOld() && d.thread != 0 && m.surplus[d.thread] > 0
			if d.removal != nil || mayHaveNoRemoval {
				continue
			}
			if left := m.removalsLeftFor(d); len(left) == 1 {
				d.removal = left[0]
				d.facts.guessed = guess
				m.taken[d.removal] = guess || !d.removal.mayHide()
			}
		}
		slices.Reverse(m.dirs)
	}
}

// dropContradictions undoes the matches of the threads that may have removed a directory
// for which no removal is left.
func (m *removalMatcher) dropContradictions() {
	contradicted := map[int32]bool{}
	for _, d := range m.dirs {
		if d.removal != nil || len(m.removalsLeftFor(d)) > 0 {
			continue
		}
		for _, e := range m.removals {
			contradicted[e.Thread] = contradicted[e.Thread] || m.fits(d, e)
		}
	}
	for _, d := range m.dirs {
		if d.removal != nil && contradicted[d.removal.Thread] {
			d.removal = nil
		}
	}
}

// applyMatch leaves what a match has shown where the explainer will find it.
func (m *removalMatcher) applyMatch(d *deletedDir) {
	e := d.removal
	if e == nil {
		return
	}
	if !d.facts.moved {
		d.facts.firstName = e.name
	}
	isOnlyOperation := e.isSingle() && !e.hides
	if m.taken[e] && isOnlyOperation && !d.facts.guessed {
		e.removes = d.fid
	}
}

// unfinishedRemoval returns the entry for Memory.Unfinished, if the batch ends between the
// two events of a directory's removal.
func (m *removalMatcher) unfinishedRemoval(d *deletedDir) (Event, bool) {
	end := d.facts.end
	if end == nil {
		return Event{}, false
	}
	if m.index.isAhead(end) {
		removedJustBefore := d.removal != nil && d.removal == end.prev && !m.index.isAhead(d.removal)
		return Event{Mask: deleted, Thread: end.Thread, FID: d.fid}, removedJustBefore
	}
	removalIsAhead := d.removal != nil && m.index.isAhead(d.removal)
	removalIsToCome := removalIsAhead || !slices.ContainsFunc(m.removals, d.mayEndBy)
	return Event{Mask: deletedSelf, Thread: end.Thread, FID: d.fid}, removalIsToCome
}

// goneStep returns the step that says where a directory has ended, if anything is known of that.
func (m *removalMatcher) goneStep(d *deletedDir) (Step, bool) {
	f := d.facts
	matchIsSure := d.removal != nil && !d.removal.mayHide() && !f.guessed
	if f.moved || f.first >= m.index.end || (d.mayBeOld() && !matchIsSure) {
		return Step{}, false
	}
	possible := []*event{d.removal}
	if d.removal == nil {
		possible = m.firstRemovals(maxCandidates, d.mayEndBy)
		if len(possible) < 2 || len(possible) == maxCandidates {
			return Step{}, false
		}
	}
	candidates := make([]tree.Link, len(possible))
	for i, e := range possible {
		candidates[i] = e.Link
	}
	return Step{Kind: Gone, Cause: NoCause, FID: d.fid, Dir: true, Candidates: candidates, Uncertain: f.guessed}, true
}
