package journal

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
)

// saveData puts parts of a file into the segment, and notes their holes.
func (op *Op) saveData(c *Change, parts []Range, holesOnly bool) ([]Extent, error) {
	if op.segment == nil {
		var extents []Extent
		for _, part := range parts {
			extents = append(extents, Extent{Offset: part.Start, Length: part.End - part.Start, Saved: Unsaved})
		}
		return extents, nil
	}

	j := op.journal
	fd, err := j.Tree.Open(c.FID, unix.O_RDONLY|unix.O_NOATIME)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	extents, bytes, err := findExtents(j.Tree, fd, c, parts, holesOnly)
	if err != nil {
		return nil, err
	}
	if !j.protected.Load() && !j.Coverage().anyCouldKeep(op.record.Sets, bytes) {
		return nil, errTooLarge
	}
	if err := op.segment.writer.copyExtents(fd, extents); err != nil {
		return nil, err
	}
	op.record.Bytes += bytes
	return extents, nil
}

// findExtents cuts parts of a file into holes and data, and counts the bytes of data.
func findExtents(t *tree.Tree, fd int, c *Change, parts []Range, holesOnly bool) ([]Extent, int64, error) {
	var extents []Extent
	var bytes int64
	add := func(offset, length int64, isData bool) {
		if !isData {
			extents = append(extents, Extent{Offset: offset, Length: length, Saved: Hole})
		} else if !holesOnly {
			extents = append(extents, Extent{Offset: offset, Length: length})
			bytes += length
		}
	}
	for _, part := range parts {
		// A hole can pass for data until the file is written out. A reflink would keep it a hole
		// all the same, but in these cases none is made.
		each := tree.EachRun
		if c.Exact || (t.SharesBlocks() && (c.Allocates || endsInZeros(fd, part))) {
			each = tree.EachWritten
		}
		if err := each(fd, part.Start, part.End, add); err != nil {
			return nil, 0, err
		}
	}
	return extents, bytes, nil
}

// endsInZeros reports whether a range ends in a partial block that could be a hole.
func endsInZeros(fd int, r Range) bool {
	tail := make([]byte, r.End%BlockSize)
	// Saving the range will meet the same error.
	n, _ := unix.Pread(fd, tail, r.End-int64(len(tail)))
	return n > 0 && !slices.ContainsFunc(tail, func(b byte) bool { return b != 0 })
}

// copyExtents copies the extents that are no holes into the data file, and sets their Saved.
// After a failure it frees what it has copied.
func (w *Writer) copyExtents(fd int, extents []Extent) error {
	data := int(w.data.Fd())
	for i := range extents {
		e := &extents[i]
		if e.Saved == Hole {
			continue
		}
		e.Saved = w.allot(e.Length)
		err := tree.CopyRange(fd, e.Offset, data, e.Saved, e.Length)
		if err == nil {
			continue
		}
		for _, copied := range extents[:i+1] {
			if copied.Saved != Hole {
				// If this fails too, the space goes with the segment.
				_ = tree.Punch(data, copied.Saved, copied.Length)
			}
		}
		return err
	}
	return nil
}
