package undo

import (
	"cmp"
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Run is a stretch of a file's contents: data, or else a hole.
type Run struct {
	Range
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
		return nil, cmp.Or(v.intact(), err)
	}
	return &Content{v, fid, file}, nil
}

// Close closes the file.
func (c *Content) Close() { c.file.Close() }

// NextData returns an offset, from this one on, before which there was only a hole.
func (c *Content) NextData(offset int64) (int64, error) {
	next, err := unix.Seek(int(c.file.Fd()), offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		next, err = Everything.End, nil
	}
	if err = cmp.Or(c.view.catchUp(), err); err != nil {
		return 0, err
	}
	for _, p := range c.pieces() {
		if p.Saved != hole && p.Offset+p.Length > offset {
			next = min(next, max(p.Offset, offset))
		}
	}
	return next, nil
}

func (c *Content) pieces() []piece {
	if h := c.view.history.files[c.fid]; h != nil {
		return h.pieces
	}
	return nil
}

// Read fills buf with what the file had from an offset on, which must be within its
// size. The runs cover all of that, and point into buf.
func (c *Content) Read(offset int64, buf []byte) ([]Run, error) {
	whole := Range{offset, offset + int64(len(buf))}
	part := func(r Range) []byte { return buf[r.Start-offset : r.End-offset] }
	var data ranges
	clear(buf)
	err := tree.EachRun(int(c.file.Fd()), whole.Start, whole.End, func(at, length int64, isData bool) {
		if isData {
			data.add(Range{at, at + length})
		}
	})
	for i := 0; err == nil && i < len(data); i++ {
		err = tree.ReadUpTo(c.file, part(data[i]), data[i].Start)
	}
	if errors.Is(err, syscall.ENXIO) { // It was cut short between two seeks.
		return c.Read(offset, buf)
	}
	if err = cmp.Or(c.view.catchUp(), err); err != nil {
		return nil, err
	}
	for _, p := range c.pieces() {
		r := Range{max(p.Offset, whole.Start), min(p.Offset+p.Length, whole.End)}
		switch {
		case r.Start >= r.End:
		case p.Saved == hole:
			clear(part(r))
			data.remove(r)
		default:
			if err := c.view.undo.readSaved(p.segment, part(r), p.Saved+r.Start-p.Offset); err != nil {
				return nil, cmp.Or(c.view.intact(), err)
			}
			data.add(r)
		}
	}
	var runs []Run
	for _, r := range data {
		runs = append(runs, Run{r, part(r)})
	}
	for _, r := range data.missing(whole) {
		runs = append(runs, Run{Range: r})
	}
	return runs, nil
}
