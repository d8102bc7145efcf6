package journal

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxExtents is how many extents go into one record.
const maxExtents = 32 << 10

// Change is an operation on a file's contents or attributes.
type Change struct {
	FID format.FID
	// FD is any descriptor of the file.
	FD    int
	Place tree.Place
	// Linked says that the file has other names too.
	Linked bool
	Track  *Track
	// Data is what may be overwritten or cut off.
	Data Range
	// Allocates says that only holes in Data are affected.
	Allocates bool
	// Exact says that it is worth writing the file out, to tell its holes from its data.
	Exact bool
}

// BeforeChange saves what a change would destroy.
func (j *Journal) BeforeChange(by Actor, c Change) (*Op, error) {
	sets := j.setsOf(&c)
	if sets != nil && !by.Restoring && j.Fence.holds(c.Place.Path, c.Linked) {
		return nil, ErrHeld
	}
	op, err := j.begin(sets, by)
	if op == nil {
		c.Track.forget()
		return nil, err
	}
	for again := true; again; {
		again, err = op.saveFile(&c)
		if err != nil {
			c.Track.forget()
			return nil, op.fail(err)
		}
	}
	// The change may have needed no record of its own, and then shares the cookie of the last one.
	op.record.By.Cookie = c.Track.cookie
	return op, nil
}

// setsOf returns the filesets with undo that hold a file under any of its names.
func (j *Journal) setsOf(c *Change) []fileset.ID {
	coverage := j.Coverage()
	sets := coverage.holding(c.FID, c.Place)
	if !c.Linked || len(sets) == len(coverage) {
		return sets
	}
	// An error means that the file has no other name left.
	_, places, _ := j.Tree.Locate(context.Background(), c.FID, tree.MostNames)
	return coverage.holding(c.FID, append(places, c.Place)...)
}

// Finished records that a changed file's last writer is closing it.
func (j *Journal) Finished(by format.Caller, c Change) {
	f := tree.File{FID: c.FID}
	if unix.Fstat(c.FD, &f.Stat_t) == nil {
		j.Closed(Origin{Caller: by, Cookie: c.Track.Cookie()}, &f, c.Place.Link())
	}
}

// Closed is Finished for a file whose state is known. It ignores a failure, which costs only
// an entry on a replica.
func (j *Journal) Closed(by Origin, f *tree.File, link tree.Link) {
	if !j.Followed() {
		return
	}
	// It keeps no old data, and so cannot fail to begin.
	op, _ := j.beginFor(nil, Actor{Origin: by})
	op.record.Files = []FileImage{imageOf(f, link, Closes)}
	op.Done(op.write() == nil)
}

// saveFile records the image of a file, with the data that the epoch has not saved yet. What
// was saved earlier counts only if the new image lands in the same epoch. If it does not,
// saveFile asks to be called again.
func (op *Op) saveFile(c *Change) (again bool, err error) {
	t := c.Track
	r := &op.record
	known := t.epoch != 0 && t.epoch == op.journal.Log.OpenEpoch() && slices.Equal(t.sets, r.Sets)
	if known && r.Time-t.imaged < QuietTime && t.unsaved(c.Data) == nil && !t.fillsTail(c.Data) {
		return false, nil
	}

	f := tree.File{FID: c.FID}
	if err := unix.Fstat(c.FD, &f.Stat_t); err != nil {
		return false, err
	}
	if !known {
		*t = Track{born: t.born, size: f.Size, sets: r.Sets}
	}
	image := imageOf(&f, c.Place.Link(), 0)
	image.Born = t.born
	r.Bytes = 0
	if !t.xattrs && op.segment != nil {
		if image.Xattrs, err = op.saveXattrs(c.FD); err != nil {
			return false, err
		}
		image.Flags |= HasXattrs
	}

	parts := t.unsaved(c.Data)
	holesOnly := c.Allocates
	if t.fillsTail(c.Data) {
		parts = t.saved.Missing(Range{Start: BlockStart(t.size), End: t.size})
		holesOnly = true
		t.tail = true
	}
	var extents []Extent
	if parts != nil && f.Mode&unix.S_IFMT == unix.S_IFREG {
		if extents, err = op.saveData(c, parts, holesOnly); err != nil {
			return false, err
		}
	}
	if err := op.writeFile(image, extents, t); err != nil {
		return false, err
	}

	if known && r.Epoch != t.epoch {
		t.epoch = 0
		return true, nil
	}
	t.epoch = r.Epoch
	t.imaged = r.Time
	t.xattrs = true
	t.cookie = r.By.Cookie
	return false, nil
}

// writeFile appends an image in as many records as its extents take.
func (op *Op) writeFile(image FileImage, extents []Extent, t *Track) error {
	for {
		count := min(len(extents), maxExtents)
		image.Extents = extents[:count]
		op.record.Files = []FileImage{image}
		if err := op.write(); err != nil {
			return err
		}
		for _, e := range image.Extents {
			t.saved.Add(e.Range())
		}
		// The first record has accounted for all of the data.
		op.record.Bytes = 0
		extents = extents[count:]
		if len(extents) == 0 {
			return nil
		}
	}
}

func (op *Op) saveXattrs(fd int) (Extent, error) {
	xattrs, err := tree.ReadXattrs(fd)
	if len(xattrs) == 0 || err != nil {
		return Extent{}, err
	}
	saved, err := op.segment.writer.PutXattrs(xattrs)
	op.record.Bytes += max(saved.Length, BlockSize)
	return saved, err
}
