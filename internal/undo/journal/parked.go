package journal

// A file that loses its last name is parked: it gets another name in a segment. So it keeps its
// FID, and deleting it copies no data.

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

// ParkedIn returns the segment that holds a deleted file, or 0.
func (ss *Segments) ParkedIn(fid format.FID) SegmentID {
	for _, id := range *ss.onDisk.Load() {
		var st unix.Stat_t
		if unix.Fstatat(ss.dir.FD(), id.Path(ParkedName(fid)), &st, unix.AT_SYMLINK_NOFOLLOW) == nil {
			return id
		}
	}
	return 0
}

// Grown accounts for what was written to a file after it was parked.
func (ss *Segments) Grown(fid format.FID, bytes int64) {
	ss.Charge(ss.ParkedIn(fid), bytes)
	ss.activity.WakeTrimmer()
}

// Charge changes the size of a segment, for each fileset that needs it.
func (ss *Segments) Charge(id SegmentID, bytes int64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, s := range ss.stored.List {
		if s.ID != id {
			continue
		}
		for set, had := range s.Bytes {
			if had+bytes > 0 {
				s.Bytes[set] += bytes
			}
		}
	}
}

// chargeParked adds a file that has been parked for these filesets.
func (ss *Segments) chargeParked(s *Segment, sets []fileset.ID, bytes int64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, id := range sets {
		s.Bytes[id] += bytes
	}
	ss.activity.WakeTrimmer()
}

// DeleteParkedOf deletes one user's parked files from the oldest segment that has any. It
// reports whether there were any.
func (ss *Segments) DeleteParkedOf(owner uint32) bool {
	deleted := false
	for _, id := range slices.Backward(*ss.onDisk.Load()) {
		// If this segment cannot be listed, the next one may do.
		_ = EachName(ss.dir.FD(), id.Name(), func(dir int, name string) error {
			var st unix.Stat_t
			if name == DataName || unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
				return nil
			}
			if st.Uid == owner && st.Blocks > 0 && unix.Unlinkat(dir, name, 0) == nil {
				deleted = true
				ss.Charge(id, -st.Blocks*512)
			}
			return nil
		})
		if deleted {
			break
		}
	}
	return deleted
}
