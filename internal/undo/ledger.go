package undo

import (
	"fmt"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// ledger guards undo's state, and stages each change to it. It is the journal's Policy.
type ledger struct {
	journal  *journal.Journal
	filesets *fileset.Registry

	// mu guards the rest. An operation that has to go without its images takes it.
	mu      lockorder.Mutex[lockorder.UndoState]
	state   state
	section *journal.Section[state]
}

func loadLedger(j *journal.Journal, filesets *fileset.Registry) (*ledger, error) {
	section, stored, err := journal.OpenSection[state](j.State)
	if err != nil {
		return nil, err
	}
	if len(stored.Covers) > 0 {
		if err := j.Dir.Open(); err != nil {
			return nil, err
		}
	}
	// A repair of the definitions may have lost a fileset.
	stored.Covers = slices.DeleteFunc(stored.Covers, func(c *cover) bool { return filesets.ByID(c.Set) == nil })
	l := &ledger{journal: j, filesets: filesets, state: stored, section: section}
	l.publishCoverage(&l.state)
	j.SetProtected(stored.Rollback != nil)
	return l, nil
}

// look calls look with the state and the segments, which it must neither change nor keep.
func (l *ledger) look(look func(*state, journal.SegmentList)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.journal.Segments.Look(func(segments journal.SegmentList) { look(&l.state, segments) })
}

// change edits the state, and stages it for the next commit.
func (l *ledger) change(edit func(*state)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit(&l.state)
	l.section.Stage(l.state.toStore())
}

// store edits the state and commits it. If that fails, revert takes the edit back.
func (l *ledger) store(edit, revert func(*state)) error {
	l.change(edit)
	err := l.journal.State.Commit()
	if err != nil {
		l.change(revert)
	}
	return err
}

// release lets a rule give up segments. It reports whether the rule has given up any.
func (l *ledger) release(rule func(*retention)) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := retention{state: &l.state, now: format.Now()}
	l.journal.Segments.Trim(func(t journal.Trimming) {
		r.list = t.List
		r.segments = t
		rule(&r)
		if r.released {
			l.section.Stage(l.state.toStore())
		}
	})
	return r.released
}

// publishCoverage makes the covers take effect.
func (l *ledger) publishCoverage(s *state) {
	var coverage journal.Coverage
	for _, c := range s.Covers {
		coverage = append(coverage, journal.Cover{Set: l.filesets.ByID(c.Set), Limits: c.Limits})
	}
	l.journal.SetCoverage(coverage)
}

// covers returns a copy of the covers.
func (l *ledger) covers() []cover {
	l.mu.Lock()
	defer l.mu.Unlock()
	var covers []cover
	for _, c := range l.state.Covers {
		covers = append(covers, *c)
	}
	return covers
}

// windows returns a copy of the windows.
func (l *ledger) windows() []restore.Window {
	l.mu.Lock()
	defer l.mu.Unlock()
	var windows []restore.Window
	for _, w := range l.state.Windows {
		windows = append(windows, *w)
	}
	return windows
}

// Forfeit moves the horizons of some filesets to the present.
func (l *ledger) Forfeit(sets []fileset.ID, why string) {
	var losers []fileset.ID
	l.change(func(s *state) {
		now := journal.BoundaryNow(l.journal.Log)
		for _, id := range sets {
			c := s.coverOf(id)
			if c == nil {
				continue
			}
			// On a full disk every operation comes here, and only the first is news.
			isNews := c.Why != why
			l.journal.Segments.Look(func(segments journal.SegmentList) { isNews = isNews || segments.OldestOf(id) != nil })
			if isNews {
				losers = append(losers, id)
			}
			c.Horizon = now
			c.Why = why
		}
	})
	for _, id := range losers {
		l.journal.Store.Notify(fmt.Sprintf("fileset %s lost its undo because %s", format.Quote(l.filesets.ByID(id).Name), why))
	}
}

// Resume closes the windows that are open.
func (l *ledger) Resume() journal.Boundary {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !slices.ContainsFunc(l.state.Windows, func(w *restore.Window) bool { return w.To == 0 }) {
		return journal.Boundary{}
	}
	end := journal.BoundaryNow(l.journal.Log)
	for _, w := range l.state.Windows {
		if w.To == 0 {
			w.To = end.Time
		}
	}
	l.section.Stage(l.state.toStore())
	return end
}
