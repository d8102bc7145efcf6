package llog

import "fmt"

const (
	blockSize = 4096
	// minHole is the least that is worth the syncs of punching.
	minHole = 4 * blockSize
)

// run is a stretch of cancelled records.
type run struct {
	offset, size int64
	first, last  uint32
}

// hole returns the whole blocks between the run's head and tail.
func (r run) hole() (offset, length int64) {
	offset = (r.offset + headSize + blockSize - 1) &^ (blockSize - 1)
	return offset, (r.offset+r.size-tailSize)&^(blockSize-1) - offset
}

// Cancel cancels the records of an ended log that dead selects. It punches out
// long runs of them, and drops the log if no record is left. Fillers count as
// cancelled, TypeLost too. Calls of Cancel, Void and Drop must not overlap.
func (c *Catalog) Cancel(id LogID, dead func(Record) bool) error {
	c.tryFlush()
	p, ended, err := c.toPatch(id)
	if err != nil || !ended {
		return err
	}
	c.mu.Lock()
	lacksVoids := len(c.heldVoids) > 0
	c.mu.Unlock()
	if lacksVoids {
		return errReserveUsed
	}
	empty := false
	err = withFile(c.fs, id.FileName(), func(f File) error {
		h, was, err := readHeader(f, id.FileName(), id, c.opts.UUID)
		if err != nil {
			return err
		}
		swept := was != nil && h.bitmapFor == p.written.size
		if !swept {
			was = allLive(p.written.next)
		}
		live, runs, err := findRuns(f, p, was, dead)
		if empty = live.live() == 0; err != nil || empty {
			return err
		}
		if !swept || *live != *was {
			if err := c.punch(f, p, runs); err != nil {
				return err
			}
			if err := c.writeBitmap(f, &h, live); err != nil {
				return err
			}
		}
		_, used, err := f.Stat()
		if err != nil {
			return err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		p.header.live, p.header.bitmapCRC, p.header.bitmapFor, p.used = h.live, h.bitmapCRC, h.bitmapFor, used
		return nil
	})
	if err != nil {
		return fmt.Errorf("cancel records of log %s: %w", id.FileName(), err)
	}
	if empty {
		return c.Drop([]LogID{id})
	}
	return nil
}

// toPatch returns a log that is about to be changed, or nil if it was dropped.
func (c *Catalog) toPatch(id LogID) (p *plain, ended bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i, found := c.search(id); found {
		p, ended = c.logs[i], id < c.current.header.id
	}
	return p, ended, c.refusal()
}

// findRuns returns the records that stay, and the runs worth punching. The bitmap
// is written after the holes, so a run that it has as cancelled needs no more work.
func findRuns(f File, p *plain, was *bitmap, dead func(Record) bool) (*bitmap, []run, error) {
	live := allLive(1)
	var runs []run
	open := run{offset: headerSize, first: 1}
	end := func(at extent) {
		open.size, open.last = at.size-open.offset, at.next-1
		if _, length := open.hole(); length >= minHole && was.hasAny(open.first, open.last) {
			runs = append(runs, open)
		}
	}
	err := scanFile(f, p.header.id.FileName(), p.header.id, emptyExtent, p.written.size, func(r Record) {
		if index := r.Address.Index(); !r.Type.isFiller() && was.has(index) && !dead(r) {
			live.set(index)
			end(extent{size: r.Offset, next: index})
			open = run{offset: r.Offset + r.Size, first: index + 1}
		}
	})
	end(p.written)
	return live, runs, err
}

// punch turns runs into fillers with holes. Each step is durable before the next
// destroys what a walk without it would need: heads for walking forwards, then
// tails for walking backwards, then the holes, which the bitmap's sync covers.
func (c *Catalog) punch(f File, p *plain, runs []run) error {
	steps := []func(run) error{
		func(r run) error { return writeAt(f, fillerHead(p.header.id, TypePadding, r.size, r.first), r.offset) },
		func(r run) error { return writeAt(f, fillerTail(r.size, r.last), r.offset+r.size-tailSize) },
		func(r run) error { return f.Punch(r.hole()) },
	}
	for i, step := range steps {
		if i > 0 && len(runs) > 0 {
			if err := f.Sync(); err != nil {
				return err
			}
		}
		for _, r := range runs {
			if err := c.patch(p, func() error { return step(r) }); err != nil {
				return err
			}
		}
	}
	return nil
}

func writeAt(f File, b []byte, offset int64) error {
	_, err := f.WriteAt(b, offset)
	return err
}

// patch changes a log in place, and makes its cursors find their offsets again.
func (c *Catalog) patch(p *plain, change func() error) error {
	c.patching.Lock()
	defer c.patching.Unlock()
	p.patches++
	return change()
}

// writeBitmap disowns the old bitmap before it changes and claims the new one once
// it is durable, so that a torn bitmap is never taken for a damaged one.
func (c *Catalog) writeBitmap(f File, h *header, live *bitmap) error {
	write := func(b []byte) error {
		c.patching.Lock() // No record moves, so cursors need not know.
		defer c.patching.Unlock()
		return writeAt(f, b, 0)
	}
	h.bitmapFor = 0
	whole := h.encode(live)
	for _, b := range [][]byte{whole[:bitmapAt], whole} {
		if err := write(b); err != nil {
			return err
		}
		if err := f.Sync(); err != nil {
			return err
		}
	}
	h.bitmapFor = h.synced.size
	return write(h.encodeFields())
}
