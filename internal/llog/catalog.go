package llog

// The catalog is itself a log, with one record for each plain log: its u64 id.
// It is small, so every change writes it anew and renames it into place. A plain
// log exists before the catalog names it and until after it no longer does;
// opening removes those that it does not name.

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	catalogName = "catalog"
	newSuffix   = ".new"
	// MaxLogSize is the default and the greatest size at which a plain log is ended.
	MaxLogSize = 32 << 20
)

// Options configure a catalog.
type Options struct {
	UUID UUID
	// LogSize is the size at which a plain log is ended and the next begun.
	LogSize int64
	// Reserve is the space kept for when the disk is full.
	Reserve int64
	// ReadOnly opens without changing anything.
	ReadOnly bool
}

// Catalog is a sequence of records, kept in plain logs. It is safe for concurrent use.
type Catalog struct {
	fs      FS
	opts    Options
	reserve reserve

	// Locks are taken in this order.
	listing  sync.Mutex   // held while the catalog file changes
	syncing  sync.Mutex   // held while the last log is synced or ended
	patching sync.RWMutex // keeps readers away from half-replaced records

	mu     sync.Mutex
	logs   []*plain // never empty; only the last is appended to
	file   File     // the last log's
	failed error
}

// plain is what is known of one plain log.
type plain struct {
	header  header
	written extent
	used    int64  // disk space
	patches uint64 // counts changes that may have invalidated a reader's offset
}

// Open opens the catalog in fsys, making it if fsys has no logs, and cuts a torn tail.
func Open(fsys FS, opts Options) (*Catalog, error) {
	if opts.LogSize == 0 {
		opts.LogSize = MaxLogSize
	}
	c := &Catalog{fs: fsys, opts: opts, reserve: reserve{fs: fsys, step: opts.Reserve / reserveSteps &^ 4095}}
	c.reserve.load()
	ids, err := readCatalog(fsys, opts.UUID)
	if errors.Is(err, fs.ErrNotExist) {
		ids, err = c.create()
	}
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		p, err := loadPlain(fsys, id, opts.UUID)
		if err != nil {
			return nil, err
		}
		c.logs = append(c.logs, p)
	}
	if c.file, err = fsys.Open(c.last().header.id.FileName()); err != nil {
		return nil, err
	}
	if err = c.findTail(); err == nil && !opts.ReadOnly {
		err = c.removeStrays()
		c.FillReserve()
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close releases the catalog without syncing it.
func (c *Catalog) Close() error {
	c.syncing.Lock()
	defer c.syncing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failed = cmp.Or(c.failed, format.Errorf(syscall.ESHUTDOWN, "the log is closed"))
	return c.file.Close()
}

// create starts an empty catalog, unless that would disown records.
func (c *Catalog) create() ([]LogID, error) {
	ids, err := listLogs(c.fs)
	if err != nil {
		return nil, err
	}
	missing := &Damage{File: catalogName, Cause: "the file is missing"}
	if c.opts.ReadOnly || len(ids) > 1 {
		return nil, missing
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

func loadPlain(fsys FS, id LogID, uuid UUID) (*plain, error) {
	p := &plain{}
	err := withFile(fsys, id.FileName(), func(f File) (err error) {
		if p.header, _, err = readHeader(f, id.FileName(), id, uuid); err == nil {
			_, p.used, err = f.Stat()
		}
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = &Damage{File: id.FileName(), Cause: "the file is missing"}
	}
	p.written = p.header.synced
	return p, err
}

func readCatalog(fsys FS, uuid UUID) (ids []LogID, err error) {
	err = withFile(fsys, catalogName, func(f File) error {
		h, live, err := readHeader(f, catalogName, 0, uuid)
		if err != nil {
			return err
		}
		if live == nil || h.live == 0 {
			return &Damage{File: catalogName, Offset: bitmapAt, Cause: "bad bitmap"}
		}
		return scanFile(f, catalogName, 0, emptyExtent, h.synced.size, func(r Record) {
			ids = append(ids, LogID(le.Uint64(r.Body)))
		})
	})
	return ids, err
}

func writeCatalog(fsys FS, uuid UUID, ids []LogID) error {
	if len(ids) > maxIndex {
		return format.Errorf(syscall.ENOSPC, "the catalog is full: it holds %d logs", maxIndex)
	}
	var b Batch
	for _, id := range ids {
		b.Add(typeCatalog, func(body []byte) []byte { return le.AppendUint64(body, uint64(id)) })
	}
	b.seal(0, 1)
	end := extent{size: headerSize + int64(len(b.buf)), next: b.count + 1}
	h := header{created: time.Now().Unix(), uuid: uuid, synced: end, bitmapFor: end.size}
	if err := ReplaceFile(fsys, catalogName, append(h.encode(allLive(end.next)), b.buf...)); err != nil {
		return fmt.Errorf("write the log catalog: %w", err)
	}
	return nil
}

// listLogs returns the plain logs that have files, in order.
func listLogs(fsys FS) ([]LogID, error) {
	names, err := fsys.List()
	var ids []LogID
	for _, name := range names {
		id, err := strconv.ParseUint(strings.TrimSuffix(name, ".llog"), 16, 48)
		if err == nil && id > 0 && LogID(id).FileName() == name {
			ids = append(ids, LogID(id))
		}
	}
	slices.Sort(ids)
	return ids, err
}

func (c *Catalog) removeStrays() error {
	// A killed server may have renamed the catalog without making that durable.
	if err := c.fs.Sync(); err != nil {
		return err
	}
	ids, err := listLogs(c.fs)
	for _, id := range ids {
		if _, listed := c.search(id); !listed {
			err = errors.Join(err, c.fs.Remove(id.FileName()))
		}
	}
	return err
}

// The next three need c.mu, once the catalog is open.

func (c *Catalog) last() *plain { return c.logs[len(c.logs)-1] }

func (c *Catalog) search(id LogID) (int, bool) {
	return slices.BinarySearchFunc(c.logs, id, func(p *plain, id LogID) int { return cmp.Compare(p.header.id, id) })
}

func (c *Catalog) ids() []LogID {
	ids := make([]LogID, len(c.logs))
	for i, p := range c.logs {
		ids[i] = p.header.id
	}
	return ids
}

// LogInfo describes a plain log.
type LogInfo struct {
	ID      LogID
	Created time.Time
	Records uint32 // ever appended
	Live    uint32 // not cancelled
	Size    int64
	Used    int64 // disk space
	Swept   bool  // Cancel has been through it
}

// Logs describes the plain logs, oldest first. The last is being appended to.
func (c *Catalog) Logs() []LogInfo {
	c.mu.Lock()
	defer c.mu.Unlock()
	infos := make([]LogInfo, len(c.logs))
	for i, p := range c.logs {
		infos[i] = LogInfo{
			ID: p.header.id, Created: time.Unix(p.header.created, 0), Records: p.written.next - 1, Live: p.written.next - 1,
			Size: p.written.size, Used: p.used, Swept: p.header.bitmapFor == p.written.size,
		}
		if infos[i].Swept {
			infos[i].Live = p.header.live
		}
	}
	return infos
}

// End returns a cookie that is greater than that of every record, and no
// greater than that of the next.
func (c *Catalog) End() Cookie {
	c.mu.Lock()
	defer c.mu.Unlock()
	return MakeCookie(c.last().header.id, c.last().written.next)
}
