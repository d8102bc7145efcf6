package journal

import (
	"math"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
)

// A segment ends when it has this share of a fileset's limits, or one of these amounts.
const (
	segmentShare   = 16
	segmentAge     = time.Hour
	segmentBytes   = 256 << 20
	segmentRecords = 4 << 20
)

// Transit stands among the filesets for old data that is needed only while a batch is being
// sent or applied.
const Transit fileset.ID = math.MaxUint32

// Segment is what the journal holds for a run of whole epochs. Space is given back a segment
// at a time.
type Segment struct {
	ID SegmentID `json:"id"`
	// First is not after the segment's first record.
	First llog.Address `json:"first"`
	Began format.Time  `json:"began"`
	// End has the segment's last epoch, and the time of its last operation.
	End Boundary `json:"end"`
	// Bytes has the space that the segment takes for each fileset that still needs it.
	Bytes map[fileset.ID]int64 `json:"bytes"`
	// Records is the space that it takes in the log.
	Records int64 `json:"records"`

	// writer is nil unless the segment has been the current one in this run.
	writer *Writer
}

// Needed reports whether any fileset still needs the segment.
func (s *Segment) Needed() bool { return len(s.Bytes) > 0 }

// account adds a record that takes size bytes in the log, and held bytes in the segment.
func (s *Segment) account(r *Record, size int, held int64) {
	s.End = Boundary{Epoch: r.Epoch, Time: max(r.Time, s.End.Time)}
	s.Records += int64(size)
	for _, id := range r.Sets {
		s.Bytes[id] += held + int64(size)
	}
}

// full reports whether the segment should end. Each limit spans several segments, so that
// dropping one gives up only a little more than the limit asks for.
func (s *Segment) full(now format.Time, coverage Coverage, maxRecords int64) bool {
	age := time.Duration(now - s.Began)
	if age > segmentAge || s.Bytes[Transit] > segmentBytes || s.Records > min(segmentRecords, maxRecords/segmentShare) {
		return true
	}
	return slices.ContainsFunc(coverage, func(c Cover) bool {
		bytes := s.Bytes[c.Set.ID]
		tooLarge := c.Limits.MaxSize > 0 && bytes > c.Limits.MaxSize/segmentShare
		tooOld := c.Limits.Keep > 0 && bytes > 0 && age > c.Limits.Keep/segmentShare
		return bytes > segmentBytes || tooLarge || tooOld
	})
}

// SegmentList is segments, the oldest first.
type SegmentList []*Segment

// OldestOf returns the oldest segment that a fileset needs, or nil.
func (list SegmentList) OldestOf(id fileset.ID) *Segment {
	for _, s := range list {
		if _, needed := s.Bytes[id]; needed {
			return s
		}
	}
	return nil
}

// OldestNeeded returns the oldest segment that anything needs, or nil.
func (list SegmentList) OldestNeeded() *Segment {
	if i := slices.IndexFunc(list, (*Segment).Needed); i >= 0 {
		return list[i]
	}
	return nil
}

// BytesOf returns the space that is taken for a fileset.
func (list SegmentList) BytesOf(id fileset.ID) int64 {
	var bytes int64
	for _, s := range list {
		bytes += s.Bytes[id]
	}
	return bytes
}
