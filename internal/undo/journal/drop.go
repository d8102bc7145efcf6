package journal

import (
	"slices"
	"strconv"
	"time"

	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// Linger is how long the current segment stays open for Transit, as the next batch may follow at once.
const Linger = 2 * time.Second

// Trimming is what a policy may do to the segments while operations wait.
type Trimming struct {
	List     SegmentList
	segments *Segments
}

// InTransit reports whether a batch that is being sent, or is soon to be, needs a segment.
func (t Trimming) InTransit(s *Segment) bool {
	if s == t.segments.current && time.Since(s.End.Time.UTC()) < Linger {
		return true
	}
	return slices.ContainsFunc(t.segments.pins, func(pin *Pin) bool { return pin.needs(s) })
}

// Release ends a fileset's need of a segment. Its undo then reaches back only to the segment's End.
func (t Trimming) Release(id fileset.ID, s *Segment) {
	ss := t.segments
	if s == ss.current {
		// An operation that is adding to the segment even now will make it needed again.
		CloseEpoch(ss.log)
		s.End.Time = max(s.End.Time, ss.activity.Last())
		ss.current = nil
	}
	delete(s.Bytes, id)
	for _, pin := range ss.pins {
		if id == Transit && pin.needs(s) {
			pin.lost = true
		}
	}
}

// Trim lets a policy release segments. It must not block, and must stage what it makes of
// each release before it returns, so that no commit stores the one without the other.
func (ss *Segments) Trim(policy func(Trimming)) {
	lockorder.AssertHeld[lockorder.Rollback]()
	ss.mu.Lock()
	defer ss.mu.Unlock()
	policy(Trimming{List: ss.stored.List, segments: ss})
}

// AnyUnneeded reports whether there is a segment for Drop to delete, beside the current one.
func (ss *Segments) AnyUnneeded() bool {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return slices.ContainsFunc(ss.stored.List, func(s *Segment) bool { return !s.Needed() && s != ss.current })
}

// Drop commits what Trim has released, and deletes the segments that nothing needs.
func (ss *Segments) Drop() error {
	lockorder.AssertHeld[lockorder.Rollback]()
	ss.drops.Add(1)
	defer ss.drops.Add(1)

	ss.unlist()
	if err := ss.Commit(); err != nil {
		return err
	}
	ss.mu.Lock()
	ss.dropping = nil
	ss.publish()
	ss.mu.Unlock()
	return ss.RemoveUnlisted()
}

// unlist moves the segments that nothing needs from the list to dropping, between two operations.
func (ss *Segments) unlist() {
	ss.inUse.Lock()
	defer ss.inUse.Unlock()
	ss.mu.Lock()
	defer ss.mu.Unlock()

	var kept SegmentList
	for _, s := range ss.stored.List {
		if s.Needed() {
			kept = append(kept, s)
		} else {
			ss.dropping = append(ss.dropping, s)
		}
	}
	if ss.current != nil && !ss.current.Needed() {
		ss.current = nil
	}
	for _, s := range ss.stored.List {
		if s != ss.current {
			s.writer.Close()
		}
	}
	ss.stored.List = kept
}

// RemoveUnlisted deletes the directories of segments that the state no longer has.
func (ss *Segments) RemoveUnlisted() error {
	ss.mu.Lock()
	listed := *ss.onDisk.Load()
	last := ss.stored.Last
	ss.mu.Unlock()

	return EachName(ss.dir.FD(), ".", func(_ int, name string) error {
		number, err := strconv.ParseUint(name, 10, 32)
		id := SegmentID(number)
		// Numbers above the last one belong to the stages of batches, or to a segment that is new.
		if err != nil || id > last || slices.Contains(listed, id) {
			return nil
		}
		return RemoveAll(ss.dir.FD(), name)
	})
}

// Drops goes up by one when a Drop begins, and again when its space is free.
type Drops uint64

// Drops returns the count so far.
func (ss *Segments) Drops() Drops { return Drops(ss.drops.Load()) }

// MayHaveRoom reports whether a Drop has freed space since before was counted, or could do so.
func (ss *Segments) MayHaveRoom(before Drops) bool {
	wasUnderWay := before%2 == 1
	return wasUnderWay || ss.Drops() != before || len(*ss.onDisk.Load()) > 0
}
