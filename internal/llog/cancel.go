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
	s := &sweep{patcher: &c.patcher, log: p}
	err = withFile(c.fs, id.FileName(), func(f File) error {
		s.file = f
		return s.run(c.opts.UUID, dead)
	})
	if err != nil {
		return fmt.Errorf("cancel records of log %s: %w", id.FileName(), err)
	}
	if s.empty {
		return c.Drop([]LogID{id})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p.header.live = s.header.live
	p.header.bitmapCRC = s.header.bitmapCRC
	p.header.bitmapFor = s.header.bitmapFor
	p.used = s.used
	return nil
}

// toPatch returns a log that is about to be changed, or nil if it was dropped.
func (c *Catalog) toPatch(id LogID) (p *plain, ended bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i, found := c.logs.search(id); found {
		p = c.logs.all[i]
		ended = id < c.logs.current.header.id
	}
	return p, ended, c.refusal()
}

// sweep is one pass of Cancel through a log's file. It does not hold the catalog's mu, since
// nothing else changes an ended log.
type sweep struct {
	patcher *patcher
	log     *plain
	file    File

	// These are its results.
	empty  bool // no record is left; the file is then unchanged, as it is to be dropped
	header header
	used   int64
}

func (s *sweep) run(uuid UUID, dead func(Record) bool) error {
	id := s.log.header.id
	h, was, err := readHeader(s.file, id.FileName(), id, uuid)
	if err != nil {
		return err
	}
	s.header = h
	sweptBefore := was != nil && h.bitmapFor == s.log.written.size
	if !sweptBefore {
		was = allLive(s.log.written.next)
	}
	live, runs, err := findRuns(s.file, s.log, was, dead)
	s.empty = live.live() == 0
	if err != nil || s.empty {
		return err
	}
	if !sweptBefore || *live != *was {
		if err := s.punch(runs); err != nil {
			return err
		}
		if err := s.writeBitmap(live); err != nil {
			return err
		}
	}
	_, s.used, err = s.file.Stat()
	return err
}

// findRuns returns the records that stay, and the runs worth punching. The bitmap
// is written after the holes, so a run that it has as cancelled needs no more work.
func findRuns(f File, p *plain, was *bitmap, dead func(Record) bool) (*bitmap, []run, error) {
	live := allLive(1)
	var runs []run
	open := run{offset: headerSize, first: 1}
	end := func(at extent) {
		open.size = at.size - open.offset
		open.last = at.next - 1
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
func (s *sweep) punch(runs []run) error {
	f := s.file
	id := s.log.header.id
	steps := []func(run) error{
		func(r run) error { return writeAt(f, fillerHead(id, TypePadding, r.size, r.first), r.offset) },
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
			if err := s.patcher.patch(s.log, func() error { return step(r) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// writeBitmap disowns the old bitmap before it changes and claims the new one once
// it is durable, so that a torn bitmap is never taken for a damaged one.
func (s *sweep) writeBitmap(live *bitmap) error {
	h := &s.header
	h.bitmapFor = 0
	whole := h.encode(live)
	for _, b := range [][]byte{whole[:bitmapAt], whole} {
		if err := s.patcher.writeHeader(s.file, b); err != nil {
			return err
		}
		if err := s.file.Sync(); err != nil {
			return err
		}
	}
	h.bitmapFor = h.synced.size
	return s.patcher.writeHeader(s.file, h.encodeFields())
}
