package undo

import (
	"context"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxExtents is how many go into one record.
const maxExtents = 32 << 10

// Everything is the Range of a whole file.
var Everything = Range{0, math.MaxInt64}

// Track remembers what has been saved of a file in the open epoch, so that it is
// saved once. The zero value is valid. Its owner serialises the file's operations.
type Track struct {
	born, epoch format.Epoch
	read        format.Epoch // the last in which its atime was kept
	imaged      format.Time
	size        int64 // when the epoch first touched it; bytes beyond need no saving
	saved       ranges
	xattrs      bool
	tail        bool         // it is noted whether the last, partial block was a hole
	sets        []fileset.ID // for whom all that was saved
	cookie      format.Cookie
}

// TrackWith returns the Track of a file whose last recorded change had this cookie.
func TrackWith(cookie format.Cookie) *Track { return &Track{cookie: cookie} }

// Cookie returns that of the file's last recorded change. t may be nil.
func (t *Track) Cookie() format.Cookie {
	if t == nil {
		return 0
	}
	return t.cookie
}

// Change is an operation on a file's contents or attributes.
type Change struct {
	FID    format.FID
	FD     int // any descriptor of the file
	Place  tree.Place
	Linked bool // it has other names too
	Track  *Track
	By     format.Caller
	// Data is what may be overwritten or cut off.
	Data Range
	// Allocates says that only holes in Data are affected.
	Allocates bool
	// exact says that holes are worth writing the file out for.
	exact bool
}

func (c *Change) link() tree.Link { return c.Place.Link() }

// BeforeChange saves what a change would destroy.
func (u *Undo) BeforeChange(c Change) (*Op, error) {
	sets := u.setsOf(c)
	if u.fence.Load().holds(sets != nil, c.Place.Path, c.Linked) {
		return nil, ErrHeld
	}
	return u.beforeChange(c, sets, &actor{Origin: Origin{Caller: c.By}})
}

// Finished tells the journal that a changed file's last writer is closing it.
func (u *Undo) Finished(c Change) {
	if f := (tree.File{FID: c.FID}); unix.Fstat(c.FD, &f.Stat_t) == nil {
		u.noteClose(&f, c.link(), Origin{Caller: c.By, Cookie: c.Track.Cookie()})
	}
}

// noteClose ignores a failure, which costs only an entry on a replica.
func (u *Undo) noteClose(f *tree.File, link tree.Link, by Origin) {
	if !u.Journaling() {
		return
	}
	op, _ := u.begin(nil, by)
	op.record.files = []fileImage{imageOf(f, link, closes)}
	op.Done(op.commit() == nil)
}

func (u *Undo) setsOf(c Change) []fileset.ID {
	sets := u.covering(c.FID, c.Place)
	if c.Linked && len(sets) < len(*u.sets.Load()) {
		_, places, _ := u.cfg.Tree.Locate(context.Background(), c.FID, tree.MostNames) // It may have none left.
		return u.covering(c.FID, append(places, c.Place)...)
	}
	return sets
}

func (u *Undo) beforeChange(c Change, sets []fileset.ID, by *actor) (*Op, error) {
	sets, needed := u.keepers(sets, by)
	if !needed {
		*c.Track = Track{born: c.Track.born}
		return nil, nil
	}
	op, err := u.begin(sets, by.Origin)
	if op == nil {
		return nil, err
	}
	// What was saved earlier counts only if the new images land in the same epoch.
	for again := true; again && err == nil; {
		again, err = op.saveFile(&c)
	}
	if err != nil {
		*c.Track = Track{born: c.Track.born}
		return nil, op.fail(err)
	}
	op.record.by.Cookie = c.Track.cookie // It may have needed no record of its own.
	return op, nil
}

func (op *Op) saveFile(c *Change) (again bool, err error) {
	t, r := c.Track, &op.record
	known := t.epoch != 0 && t.epoch == op.undo.cfg.Log.OpenEpoch() && slices.Equal(t.sets, r.sets)
	wanted := func() []Range {
		end := min(c.Data.End, t.size)
		if c.Data.Start >= end {
			return nil
		}
		return t.saved.missing(Range{c.Data.Start &^ (blockSize - 1), min((end+blockSize-1)&^(blockSize-1), t.size)})
	}
	// Growing fills the last block without overwriting a byte.
	fillsTail := func() bool {
		return !t.tail && t.size%blockSize != 0 && c.Data.Start >= t.size && c.Data.End > c.Data.Start
	}
	if known && r.Time-t.imaged < pause && wanted() == nil && !fillsTail() {
		return false, nil
	}
	f := tree.File{FID: c.FID}
	if err := unix.Fstat(c.FD, &f.Stat_t); err != nil {
		return false, err
	}
	if !known {
		*t = Track{born: t.born, size: f.Size, sets: r.sets}
	}
	image := imageOf(&f, c.link(), 0)
	image.Born, r.Bytes = t.born, 0
	if !t.xattrs && op.segment != nil {
		if image.Xattrs, err = op.saveXattrs(c.FD); err != nil {
			return false, err
		}
		image.Flags |= hasXattrs
	}
	var extents []extent
	parts, holesOnly := wanted(), c.Allocates
	if fillsTail() {
		parts, holesOnly, t.tail = t.saved.missing(Range{t.size &^ (blockSize - 1), t.size}), true, true
	}
	if parts != nil && f.Mode&unix.S_IFMT == unix.S_IFREG {
		if extents, err = op.saveData(c, parts, holesOnly); err != nil {
			return false, err
		}
	}
	for first := true; first || len(extents) > 0; first = false {
		image.extents, extents = extents[:min(len(extents), maxExtents)], extents[min(len(extents), maxExtents):]
		r.files = []fileImage{image}
		if err := op.commit(); err != nil {
			return false, err
		}
		for _, e := range image.extents {
			t.saved.add(Range{e.Offset, e.Offset + e.Length})
		}
		r.Bytes = 0
	}
	if known && r.epoch != t.epoch {
		t.epoch = 0
		return true, nil
	}
	t.epoch, t.imaged, t.xattrs, t.cookie = r.epoch, r.Time, true, r.by.Cookie
	return false, nil
}

// saveData puts parts of a file into the segment, and notes their holes.
func (op *Op) saveData(c *Change, parts []Range, holesOnly bool) ([]extent, error) {
	var extents []extent
	if op.segment == nil {
		for _, part := range parts {
			extents = append(extents, extent{part.Start, part.End - part.Start, unsaved})
		}
		return extents, nil
	}
	fd, err := op.undo.cfg.Tree.Open(c.FID, unix.O_RDONLY|unix.O_NOATIME)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	var bytes int64
	for _, part := range parts {
		// A reflink keeps a hole that passes for data, but these cases make none.
		each := tree.EachRun
		if c.exact || (op.undo.cfg.Tree.SharesBlocks() && (c.Allocates || endsInZeros(fd, part))) {
			each = tree.EachWritten
		}
		err := each(fd, part.Start, part.End, func(offset, length int64, isData bool) {
			if !isData {
				extents = append(extents, extent{offset, length, hole})
			} else if !holesOnly {
				extents, bytes = append(extents, extent{offset, length, 0}), bytes+length
			}
		})
		if err != nil {
			return nil, err
		}
	}
	if op.undo.exceedsLimits(op.record.sets, bytes) {
		return nil, errTooLarge
	}
	data := int(op.segment.data.Fd())
	for i := range extents {
		if e := &extents[i]; e.Saved != hole {
			e.Saved = op.segment.allot(e.Length)
			if err := tree.CopyRange(fd, e.Offset, data, e.Saved, e.Length); err != nil {
				for _, e := range slices.DeleteFunc(extents[:i+1], func(e extent) bool { return e.Saved == hole }) {
					_ = tree.Punch(data, e.Saved, e.Length) // Or it goes with the segment.
				}
				return nil, err
			}
		}
	}
	op.record.Bytes += bytes
	return extents, nil
}

// endsInZeros reports whether a range ends in a partial block that could be a hole.
func endsInZeros(fd int, r Range) bool {
	tail := make([]byte, r.End%blockSize)
	n, _ := unix.Pread(fd, tail, r.End-int64(len(tail))) // Saving it will meet the same error.
	return n > 0 && !slices.ContainsFunc(tail, func(b byte) bool { return b != 0 })
}

func (op *Op) saveXattrs(fd int) (extent, error) {
	xattrs, err := tree.ReadXattrs(fd)
	if len(xattrs) == 0 || err != nil {
		return extent{}, err
	}
	saved, err := op.segment.putXattrs(xattrs)
	op.record.Bytes += max(saved.Length, blockSize)
	return saved, err
}
