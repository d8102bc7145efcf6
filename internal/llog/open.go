package llog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"
)

// Open opens the catalog in fsys, making it if fsys has no logs, and cuts a torn
// tail. Unless it is read-only, all that it then shows is durable.
func Open(fsys FS, opts Options) (*Catalog, error) {
	if opts.LogSize <= 0 || opts.LogSize > MaxLogSize {
		opts.LogSize = MaxLogSize
	}
	c := &Catalog{fs: fsys, opts: opts, reserve: reserve{fs: fsys}}
	if !opts.ReadOnly && opts.Reserve > 0 {
		c.reserve.step = max(opts.Reserve/reserveSteps&^(blockSize-1), blockSize)
		c.reserve.load()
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
		p, err := c.loadPlain(id, !opts.ReadOnly && i < len(ids)-1)
		if err != nil {
			return nil, err
		}
		c.logs = append(c.logs, p)
	}
	if c.file, err = fsys.Open(c.last().header.id.FileName()); err != nil {
		return nil, err
	}
	if err = c.findTail(); err == nil && !opts.ReadOnly {
		err = c.removeStrays(present)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	c.FillReserve()
	return c, nil
}

// create starts an empty catalog, unless there are signs of an earlier one.
func (c *Catalog) create() ([]LogID, error) {
	missing := &Damage{File: catalogName, Cause: causeMissing}
	names, err := c.fs.List()
	if err != nil {
		return nil, err
	}
	if c.opts.ReadOnly || slices.Contains(names, reserveName) {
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
	if _, err := createPlain(c.fs, 1, c.opts.UUID); err != nil {
		return nil, err
	}
	return []LogID{1}, writeCatalog(c.fs, c.opts.UUID, []LogID{1})
}

func createPlain(fsys FS, id LogID, uuid UUID) (*plain, error) {
	p := &plain{
		header:  header{created: time.Now().Unix(), uuid: uuid, id: id, synced: emptyExtent},
		written: emptyExtent, used: headerSize,
	}
	if err := writeFile(fsys, id.FileName(), p.header.encode(allLive(1))); err != nil {
		return nil, err
	}
	return p, fsys.Sync()
}

func (c *Catalog) loadPlain(id LogID, sync bool) (*plain, error) {
	p := &plain{}
	err := withFile(c.fs, id.FileName(), func(f File) (err error) {
		var live *bitmap
		if p.header, live, err = readHeader(f, id.FileName(), id, c.opts.UUID); err != nil {
			return err
		}
		if live == nil {
			p.header.bitmapFor = 0
		}
		if _, p.used, err = f.Stat(); err != nil || !sync {
			return err
		}
		if err := f.Sync(); err != nil {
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
// log, and cuts what follows those.
func (c *Catalog) findTail() error {
	p := c.last()
	name, synced := p.header.id.FileName(), p.header.synced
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
	// A failed sync leaves pages that look clean and are not on the disk, so the
	// tail is written again before it counts as synced.
	tail := make([]byte, p.written.size-synced.size)
	if err := readFull(c.file, name, tail, synced.size); err != nil {
		return err
	}
	err = c.WithSpace(NeedVital, func() error {
		if _, err := c.file.WriteAt(tail, synced.size); err != nil {
			return err
		}
		return c.seal(p)
	})
	if err != nil {
		return fmt.Errorf("recover the end of log %s: %w", name, err)
	}
	return nil
}

func (c *Catalog) removeStrays(present []LogID) error {
	// A killed server may have renamed the catalog without making that durable.
	err := c.fs.Sync()
	for _, id := range present {
		if _, listed := c.search(id); !listed && err == nil {
			err = c.fs.Remove(id.FileName())
		}
	}
	return err
}
