package journal

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// Recover follows the log's recovery after a crash. It counts the last segment again, and puts
// back files that were parked for an operation which then did not happen. It returns the time
// of the last record that has a segment, or 0.
func (j *Journal) Recover() (format.Time, error) {
	// Nothing else uses the segments yet, so this takes no lock.
	list := j.Segments.stored.List
	if len(list) == 0 {
		return 0, nil
	}
	final := list[len(list)-1]
	previous := list[max(len(list)-2, 0)]
	final.Bytes = map[fileset.ID]int64{}
	final.Records = 0

	var last format.Time
	parking := map[tree.Link]*Record{} // The names whose last record parks a file.
	err := j.ReadFrom(previous.First).read(j.Log.Catalog().End(), func(r *Record, size int) error {
		last = max(last, r.Time)
		if r.Segment == final.ID {
			final.account(r, size, r.Bytes)
		} else if r.Segment == previous.ID && r.Epoch > previous.End.Epoch {
			// The operation was under way as its segment ended.
			previous.account(r, size, r.Bytes)
		}
		for _, n := range r.Names {
			if n.Flags.Has(Parks) {
				parking[n.Link()] = r
			} else {
				delete(parking, n.Link())
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	for link, r := range parking {
		if err := j.unparkIfAlive(link, r); err != nil {
			return 0, err
		}
	}
	return last, nil
}

// unparkIfAlive takes back the parking of a record, unless its operation has happened.
func (j *Journal) unparkIfAlive(link tree.Link, r *Record) error {
	victim := r.Names[len(r.Names)-1].Before
	path := r.Segment.Path(ParkedName(victim))
	var st unix.Stat_t
	if unix.Fstatat(j.Dir.FD(), path, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return nil
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		if st.Nlink > 1 {
			return unix.Unlinkat(j.Dir.FD(), path, 0)
		}
		return nil
	}

	isRename := len(r.Names) == 2
	if isRename && j.Tree.Holds(r.Names[0].Link(), r.Names[0].Before) {
		// It made way for a directory that never came. If it cannot go back now, a rollback can bring it.
		_ = j.Tree.With(link.Parent, func(dir int) error {
			return unix.Renameat2(j.Dir.FD(), path, dir, link.Name, unix.RENAME_NOREPLACE)
		})
	}
	return nil
}
