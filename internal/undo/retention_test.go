package undo

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// pinnedFrom is a releaser for which the segments from an id on are in transit.
type pinnedFrom journal.SegmentID

func (p pinnedFrom) InTransit(s *journal.Segment) bool         { return s.ID >= journal.SegmentID(p) }
func (p pinnedFrom) Release(id fileset.ID, s *journal.Segment) { delete(s.Bytes, id) }

// fourSegments returns the retention of segments that have ended at the hours 1 to 4, at hour 5.
// Each has 100 bytes for these filesets, and 10 bytes of records.
func fourSegments(covers []*cover, sets ...fileset.ID) *retention {
	r := &retention{state: &state{Covers: covers}, segments: pinnedFrom(3), now: 5 * format.Time(time.Hour)}
	for hour := 1; hour <= 4; hour++ {
		end := journal.Boundary{Epoch: format.Epoch(hour), Time: format.Time(hour) * format.Time(time.Hour)}
		s := &journal.Segment{ID: journal.SegmentID(hour), End: end, Records: 10, Bytes: map[fileset.ID]int64{}}
		for _, id := range sets {
			s.Bytes[id] = 100
		}
		r.list = append(r.list, s)
	}
	return r
}

func (r *retention) keptFor(id fileset.ID) []int {
	var kept []int
	for _, s := range r.list {
		if _, needed := s.Bytes[id]; needed {
			kept = append(kept, int(s.ID))
		}
	}
	return kept
}

func TestEachLimitMovesTheHorizonPastWhatItDrops(t *testing.T) {
	for name, c := range map[string]struct {
		cover      cover
		maxRecords int64
		kept       []int
		why        string
	}{
		"no limit":      {cover{}, 40, []int{1, 2, 3, 4}, ""},
		"age":           {cover{Limits: journal.Limits{Keep: 3 * time.Hour}}, 40, []int{3, 4}, "--keep"},
		"size":          {cover{Limits: journal.Limits{MaxSize: 300}}, 40, []int{2, 3, 4}, "--max-size"},
		"records":       {cover{}, 19, []int{4}, "--max-log"},
		"a lost past":   {cover{Horizon: journal.Boundary{Epoch: 2}, Why: "earlier"}, 40, []int{3, 4}, "earlier"},
		"a rollback's":  {cover{Limits: journal.Limits{MaxSize: 100}, Extra: 200, ExtraAfter: 2}, 40, []int{2, 3, 4}, "--max-size"},
		"an old extra":  {cover{Limits: journal.Limits{MaxSize: 100}, Extra: 200}, 40, []int{4}, "--max-size"},
		"too small all": {cover{Limits: journal.Limits{MaxSize: 99}}, 40, nil, "--max-size"},
	} {
		r := fourSegments([]*cover{&c.cover}, 0)
		r.applyLimits(c.maxRecords, false)
		dropped := format.Epoch(4 - len(c.kept))
		if got := r.keptFor(0); !slices.Equal(got, c.kept) || r.released != (dropped > 0) {
			t.Errorf("%s: kept %v, want %v", name, got, c.kept)
		}
		if c.cover.Horizon.Epoch != dropped || !strings.Contains(c.cover.Why, c.why) {
			t.Errorf("%s: got %+v", name, c.cover)
		}
	}
}

func TestFilesetsLoseTheirUndoAlone(t *testing.T) {
	r := fourSegments([]*cover{{Set: 1, Limits: journal.Limits{MaxSize: 100}}, {Set: 2}}, 1, 2, 3)
	r.applyLimits(40, false)
	if len(r.keptFor(1)) != 1 || len(r.keptFor(2)) != 4 || len(r.keptFor(3)) != 0 {
		t.Errorf("kept %v, %v and %v", r.keptFor(1), r.keptFor(2), r.keptFor(3))
	}
}

func TestBatchesKeepWhatIsInTransit(t *testing.T) {
	for _, c := range []struct {
		maxRecords  int64
		halfApplied bool
		kept        []int
	}{{40, false, []int{3, 4}}, {10, false, []int{4}}, {10, true, []int{1, 2, 3, 4}}} {
		r := fourSegments(nil, journal.Transit)
		r.applyLimits(c.maxRecords, c.halfApplied)
		if got := r.keptFor(journal.Transit); !slices.Equal(got, c.kept) {
			t.Errorf("%+v: kept %v", c, got)
		}
	}
}

func TestTheOldestSegmentGoesForEveryone(t *testing.T) {
	covers := []*cover{{Set: 1}, {Set: 2}}
	r := fourSegments(covers, 1, 2)
	if !r.releaseOldest("full") || r.list[0].Needed() || len(r.keptFor(2)) != 3 {
		t.Errorf("kept %v and %v", r.keptFor(1), r.keptFor(2))
	}
	for _, c := range covers {
		if c.Horizon != r.list[0].End || c.Why != "full" {
			t.Errorf("got %+v", c)
		}
	}
	if r := fourSegments(nil, journal.Transit); r.releaseOldest("full") || !r.released {
		t.Error("what was only in transit counts as lost undo")
	}
}
