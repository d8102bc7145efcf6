package llog

import (
	"errors"
	"fmt"
	"slices"
)

const (
	blockSize = 4096
	// minHole is the least that is worth the syncs of punching.
	minHole = 4 * blockSize
)

// run is a stretch of cancelled records.
type run struct {
	offset, size int64
	first, last  uint32
	records      int // how many records and fillers it is made of
}

// hole returns the whole blocks between the run's head and tail.
func (r run) hole() (offset, length int64) {
	offset = (r.offset + headSize + blockSize - 1) &^ (blockSize - 1)
	return offset, (r.offset+r.size-tailSize)&^(blockSize-1) - offset
}

// Cancel cancels the records of an ended log that dead selects. It punches out
// long runs of them, and drops the log if no record is left. Calls of Cancel,
// Void and Drop must not overlap.
func (c *Catalog) Cancel(id LogID, dead func(Record) bool) error {
	c.mu.Lock()
	i, found := c.search(id)
	if !found || i == len(c.logs)-1 {
		c.mu.Unlock()
		return nil
	}
	p := c.logs[i]
	c.mu.Unlock()

	var live *bitmap
	err := withFile(c.fs, id.FileName(), func(f File) (err error) {
		var runs []run
		if live, runs, err = c.findRuns(f, p, dead); err != nil || live.live() == 0 {
			return err
		}
		if err := c.punch(f, p, runs); err != nil {
			return err
		}
		return c.writeBitmap(f, p, live)
	})
	if err != nil {
		return fmt.Errorf("cancel records: %w", err)
	}
	if live.live() == 0 {
		return c.Drop([]LogID{id})
	}
	return nil
}

// findRuns returns the records that stay, and the runs worth punching.
func (c *Catalog) findRuns(f File, p *plain, dead func(Record) bool) (*bitmap, []run, error) {
	id := p.header.id
	h, was, err := readHeader(f, id.FileName(), id, c.opts.UUID)
	if err != nil {
		return nil, nil, err
	}
	if was == nil || h.bitmapFor != p.written.size {
		was = allLive(p.written.next)
	}
	live := allLive(1)
	var runs []run
	var open run
	end := func(next uint32) {
		if _, length := open.hole(); length >= minHole && open.records > 1 {
			open.last = next - 1
			runs = append(runs, open)
		}
		open = run{}
	}
	err = scanFile(f, id.FileName(), id, emptyExtent, p.written.size, func(r Record) {
		index := r.Cookie.Index()
		if !r.Type.isFiller() && was.has(index) && !dead(r) {
			live.set(index)
			end(index)
			return
		}
		if open.records == 0 {
			open.offset, open.first = r.Offset, index
		}
		open.size += r.Size
		open.records++
	})
	end(p.written.next)
	return live, runs, err
}

// punch turns runs into fillers with holes. Each step is durable before the next
// destroys what a walk without it would need: heads for walking forwards, then
// tails for walking backwards, then the holes.
func (c *Catalog) punch(f File, p *plain, runs []run) error {
	steps := []func(run) error{
		func(r run) error { return writeAt(f, fillerHead(p.header.id, TypePadding, r.size, r.first), r.offset) },
		func(r run) error { return writeAt(f, fillerTail(r.size, r.last), r.offset+r.size-tailSize) },
		func(r run) error { return f.Punch(r.hole()) },
	}
	for _, step := range steps {
		if len(runs) == 0 {
			break
		}
		for _, r := range runs {
			if err := c.patch(p, func() error { return step(r) }); err != nil {
				return err
			}
		}
		if err := f.Sync(); err != nil {
			return err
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
	return c.WithSpace(NeedVital, change)
}

func (c *Catalog) writeBitmap(f File, p *plain, live *bitmap) error {
	h := p.header
	h.bitmapFor = p.written.size
	if err := c.patch(p, func() error { return writeAt(f, h.encode(live), 0) }); err != nil {
		return err
	}
	_, used, err := f.Stat()
	if err != nil {
		return err
	}
	c.mu.Lock()
	p.header.live, p.header.bitmapCRC, p.header.bitmapFor, p.used = h.live, h.bitmapCRC, h.bitmapFor, used
	c.mu.Unlock()
	return f.Sync()
}

// Void durably turns records into padding, in any log. Unlike a cancelled
// record, a voided one is never read again.
func (c *Catalog) Void(records []Record) error {
	for len(records) > 0 {
		id := records[0].Cookie.Log()
		c.mu.Lock()
		i, _ := c.search(id)
		p := c.logs[i]
		c.mu.Unlock()
		err := withFile(c.fs, id.FileName(), func(f File) error {
			for ; len(records) > 0 && records[0].Cookie.Log() == id; records = records[1:] {
				r := records[0]
				head := fillerHead(id, TypePadding, r.Size, r.Cookie.Index())
				if err := c.patch(p, func() error { return writeAt(f, head, r.Offset) }); err != nil {
					return err
				}
			}
			return f.Sync()
		})
		if err != nil {
			return c.Fail(fmt.Errorf("void records of log %s: %w", id.FileName(), err))
		}
	}
	return nil
}

// Drop removes ended logs, given in order, without reading them.
func (c *Catalog) Drop(ids []LogID) error {
	dropped, err := c.unlist(ids)
	for _, p := range dropped {
		// The name goes outside patch: freeing a large file would hold up readers.
		_ = c.patch(p, func() error { return nil })
		err = errors.Join(err, c.fs.Remove(p.header.id.FileName()))
	}
	return err
}

func (c *Catalog) unlist(ids []LogID) ([]*plain, error) {
	c.listing.Lock()
	defer c.listing.Unlock()
	c.mu.Lock()
	var kept, dropped []*plain
	var keptIDs []LogID
	for _, p := range c.logs {
		if _, drop := slices.BinarySearch(ids, p.header.id); drop && p != c.last() {
			dropped = append(dropped, p)
		} else {
			kept, keptIDs = append(kept, p), append(keptIDs, p.header.id)
		}
	}
	failed := c.failed
	c.mu.Unlock()
	if failed != nil || len(dropped) == 0 {
		return nil, failed
	}
	if err := c.WithSpace(NeedVital, func() error { return writeCatalog(c.fs, c.opts.UUID, keptIDs) }); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.logs = kept
	return dropped, nil
}
