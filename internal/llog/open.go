package llog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
)

// Open opens the catalog in fsys, making it if fsys has no logs, and cuts a torn
// tail. Unless it is read-only or Holding, all that it then shows is durable.
func Open(fsys FS, opts Options) (*Catalog, error) {
	if opts.LogSize <= 0 || opts.LogSize > MaxLogSize {
		opts.LogSize = MaxLogSize
	}
	c := &Catalog{fs: fsys, opts: opts, reserve: reserve{fs: fsys}, flushNeed: NeedVital}
	if !opts.ReadOnly && opts.Reserve > 0 {
		c.reserve.size = max(opts.Reserve/spares&^(blockSize-1), 2*headerSize)
	}
	ids, err := readCatalog(fsys, opts.UUID)
	if errors.Is(err, fs.ErrNotExist) {
		ids, err = c.create()
	}
	if err != nil {
		return nil, err
	}
	present, err := listLogs(fsys)
	if err != nil {
		return nil, err
	}
	if err := requireCurrent(fsys, ids[len(ids)-1], present); err != nil {
		return nil, err
	}
	for i, id := range ids {
		// A killed server may have voided records in an ended log without syncing it.
		p, err := loadPlain(fsys, opts.UUID, id, !opts.ReadOnly && i < len(ids)-1)
		if err != nil {
			return nil, err
		}
		c.logs.all = append(c.logs.all, p)
	}
	c.logs.current = c.logs.last()
	c.listing = listing{fs: fsys, uuid: opts.UUID, keepsTwin: c.reserve.size > 0, count: len(ids)}
	if c.file, err = fsys.Open(c.logs.last().header.id.FileName()); err != nil {
		return nil, err
	}
	err = c.findTail()
	if err == nil && !opts.ReadOnly {
		err = c.prepareForWriting(present)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// create starts an empty catalog, unless there are signs of an earlier one.
func (c *Catalog) create() ([]LogID, error) {
	missing := &Damage{File: catalogName, Cause: causeMissing}
	names, err := c.fs.List()
	if err != nil {
		return nil, err
	}
	hasReserve := slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, reserveName) })
	if c.opts.ReadOnly || hasReserve {
		return nil, missing
	}
	ids, err := listLogs(c.fs)
	if err != nil {
		return nil, err
	}
	for _, id := range ids { // An interrupted create leaves log 1, with no records.
		data, err := ReadFile(c.fs, id.FileName())
		if err != nil {
			return nil, err
		}
		if id != 1 || len(data) > headerSize {
			return nil, missing
		}
	}
	if err := c.makeFile(newPlain(c.opts.UUID, 1), NeedVital, anyFile); err != nil {
		return nil, err
	}
	if err := c.fs.Sync(); err != nil {
		return nil, err
	}
	return []LogID{1}, writeCatalog(c.fs, c.opts.UUID, []LogID{1})
}

// loadPlain reads a log's header, and syncs its file if asked to.
func loadPlain(fsys FS, uuid UUID, id LogID, sync bool) (*plain, error) {
	p := &plain{}
	err := withFile(fsys, id.FileName(), func(f File) (err error) {
		var live *bitmap
		if p.header, live, err = readHeader(f, id.FileName(), id, uuid); err != nil {
			return err
		}
		if live == nil {
			p.header.bitmapFor = 0
		}
		if _, p.used, err = f.Stat(); err != nil || !sync {
			return err
		}
		if err := f.Sync(); err != nil && !IsFull(err) {
			return fmt.Errorf("sync log %s: %w", id.FileName(), err)
		}
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = &Damage{File: id.FileName(), Cause: causeMissing}
	}
	p.written = p.header.synced
	return p, err
}

// wholeRecords extends the synced part of a log by the whole records that follow it.
func wholeRecords(f io.ReaderAt, name string, id LogID, synced extent, size int64) (extent, error) {
	s := fileScanner(f, name, id, synced)
	for s.at.size < size {
		before := s.at
		if err := s.nextWhole(size); err != nil {
			if _, torn := errors.AsType[*Damage](err); torn {
				err = nil
			}
			return before, err
		}
	}
	return s.at, nil
}

// findTail accepts the whole records that follow the synced part of the last
// log.
func (c *Catalog) findTail() error {
	p := c.logs.last()
	name := p.header.id.FileName()
	synced := p.header.synced
	size, _, err := c.file.Stat()
	if err != nil {
		return err
	}
	if size < synced.size {
		return &Damage{File: name, Offset: size, Cause: causeShort}
	}
	if p.written, err = wholeRecords(c.file, name, p.header.id, synced, size); err != nil || c.opts.ReadOnly {
		return err
	}
	if size == c.reserve.size {
		p.owned = size
	}
	// A failed sync leaves pages that look clean and are not on the disk, so the
	// tail is held, and written again before it counts as synced.
	p.unsynced = make([]byte, p.written.size-synced.size)
	c.holding.Store(true)
	return readFull(c.file, name, p.unsynced, synced.size)
}

// prepareForWriting makes what was found durable, cuts a torn tail, removes the logs that the
// catalog does not name, and gets ready for a full disk. It leaves out what finds no room.
func (c *Catalog) prepareForWriting(present []LogID) error {
	c.reserve.load()
	// A killed server may have renamed the catalog without making that durable.
	c.listing.unsynced = true
	if err := c.flush(); err != nil && !IsFull(err) {
		return err
	}
	for _, id := range present {
		if _, listed := c.logs.search(id); listed || c.listing.unsynced {
			continue
		}
		if err := c.reserve.discard(id.FileName(), spares); err != nil && !IsFull(err) {
			return err
		}
	}
	if c.file.CopiesOnWrite() { // Such a log could not be ended on a full disk.
		if err := c.Roll(NeedOrdinary); err != nil && !IsFull(err) {
			return err
		}
	}
	c.FillReserve()
	return nil
}
