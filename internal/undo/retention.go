package undo

import (
	"maps"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// releaser is what retention needs of a journal.Trimming.
type releaser interface {
	InTransit(s *journal.Segment) bool
	Release(id fileset.ID, s *journal.Segment)
}

// retention has the rules for what is kept. It touches no disk, and lives for one decision.
type retention struct {
	state    *state
	list     journal.SegmentList
	segments releaser
	now      format.Time
	released bool
}

// release ends a fileset's need of a segment, and moves its horizon past that.
func (r *retention) release(id fileset.ID, s *journal.Segment, why string) {
	r.segments.Release(id, s)
	r.released = true
	if c := r.state.coverOf(id); c != nil && c.Horizon.Epoch < s.End.Epoch {
		c.Horizon = s.End
		c.Why = why
	}
}

// applyLimits releases what nothing needs, and what is beyond a limit. maxRecords bounds the
// space in the log. A batch that is half applied keeps its images whatever they take.
func (r *retention) applyLimits(maxRecords int64, halfApplied bool) {
	var records int64
	for _, s := range slices.Backward(r.list) {
		records += s.Records
		tooMany := records > maxRecords
		for _, id := range slices.Collect(maps.Keys(s.Bytes)) {
			if id == journal.Transit && (halfApplied || (r.segments.InTransit(s) && !tooMany)) {
				continue
			}
			if why, keep := r.judge(r.state.coverOf(id), s, tooMany); !keep {
				r.release(id, s, why)
			}
		}
	}
	for _, c := range r.state.Covers {
		for c.Limits.MaxSize > 0 && r.list.BytesOf(c.Set) > c.Limits.MaxSize+c.extra() {
			r.release(c.Set, r.list.OldestOf(c.Set), "older changes are beyond its --max-size")
		}
	}
}

// judge decides whether a fileset, whose cover may be gone, keeps a segment. If losing it moves
// the horizon, why says what for.
func (r *retention) judge(c *cover, s *journal.Segment, tooManyRecords bool) (why string, keep bool) {
	switch {
	case c == nil:
		return "", false
	case c.Limits.Keep > 0 && time.Duration(r.now-s.End.Time) >= c.Limits.Keep:
		return "older changes are beyond its --keep", false
	case tooManyRecords:
		return "older changes took more than half of --max-log", false
	}
	return "", c.Horizon.Epoch < s.End.Epoch
}

// releaseOldest releases the oldest segment for everyone. It reports whether a fileset has lost undo by that.
func (r *retention) releaseOldest(why string) (lostUndo bool) {
	oldest := r.list.OldestNeeded()
	if oldest == nil {
		return false
	}
	for id := range oldest.Bytes {
		lostUndo = lostUndo || id != journal.Transit
		r.release(id, oldest, why)
	}
	return lostUndo
}
