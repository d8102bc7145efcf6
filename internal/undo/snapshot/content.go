package snapshot

import (
	"cmp"
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Run is a stretch of a file's contents. Its Data is nil if it is a hole.
type Run struct {
	journal.Range
	Data []byte
}

// Content reads one regular file of a View.
type Content struct {
	view *View
	fid  format.FID
	file *os.File
}

// Open opens a regular file.
func (v *View) Open(fid format.FID) (*Content, error) {
	file, err := v.tree.OpenFile(fid, unix.O_RDONLY|unix.O_NOATIME)
	if err != nil {
		return nil, cmp.Or(v.checkIntact(), err)
	}
	return &Content{view: v, fid: fid, file: file}, nil
}

// Close closes the file.
func (c *Content) Close() { c.file.Close() }

// NextData returns an offset, from this one on, before which there was only a hole.
func (c *Content) NextData(offset int64) (int64, error) {
	next, err := unix.Seek(int(c.file.Fd()), offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		next = journal.Everything.End
		err = nil
	}
	if err := cmp.Or(c.view.catchUp(), err); err != nil {
		return 0, err
	}
	for _, p := range c.pieces() {
		if p.Saved != journal.Hole && p.Range().End > offset {
			next = min(next, max(p.Offset, offset))
		}
	}
	return next, nil
}

func (c *Content) pieces() []journal.Piece {
	if h := c.view.history.Files[c.fid]; h != nil {
		return h.Pieces
	}
	return nil
}

// window is a buffer that stands for a range of a file, and knows which parts of it are data.
type window struct {
	journal.Range
	buf  []byte
	data journal.Ranges
}

func (w *window) part(r journal.Range) []byte { return w.buf[r.Start-w.Start : r.End-w.Start] }

// Read fills buf with what the file had from an offset on, which must be within its size. The
// runs cover all of that, and point into buf.
func (c *Content) Read(offset int64, buf []byte) ([]Run, error) {
	w := &window{Range: journal.Range{Start: offset, End: offset + int64(len(buf))}, buf: buf}
	err := c.readPresent(w)
	// This error means that the file was cut short between two seeks.
	for errors.Is(err, syscall.ENXIO) {
		err = c.readPresent(w)
	}
	if err := cmp.Or(c.view.catchUp(), err); err != nil {
		return nil, err
	}
	if err := c.overlay(w); err != nil {
		return nil, cmp.Or(c.view.checkIntact(), err)
	}

	var runs []Run
	for _, r := range w.data {
		runs = append(runs, Run{Range: r, Data: w.part(r)})
	}
	for _, r := range w.data.Missing(w.Range) {
		runs = append(runs, Run{Range: r})
	}
	return runs, nil
}

func (c *Content) readPresent(w *window) error {
	clear(w.buf)
	w.data = nil
	err := tree.EachRun(int(c.file.Fd()), w.Start, w.End, func(at, length int64, isData bool) {
		if isData {
			w.data.Add(journal.Range{Start: at, End: at + length})
		}
	})
	if err != nil {
		return err
	}
	for _, r := range w.data {
		if err := tree.ReadUpTo(c.file, w.part(r), r.Start); err != nil {
			return err
		}
	}
	return nil
}

// overlay puts the old bytes and holes over those of the present.
func (c *Content) overlay(w *window) error {
	for _, p := range c.pieces() {
		r := journal.Range{Start: max(p.Offset, w.Start), End: min(p.Range().End, w.End)}
		if r.Start >= r.End {
			continue
		}
		if p.Saved == journal.Hole {
			clear(w.part(r))
			w.data.Remove(r)
			continue
		}
		if err := c.view.dir.ReadData(p.Segment, w.part(r), p.Saved+r.Start-p.Offset); err != nil {
			return err
		}
		w.data.Add(r)
	}
	return nil
}
