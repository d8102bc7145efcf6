package llog

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

// MaxLogSize is the default and the greatest size at which a plain log is ended.
const MaxLogSize = 32 << 20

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

	voids atomic.Uint64 // counts changes that make what a cursor has read ahead stale

	holding atomic.Bool // see Holding; it changes under mu

	// These are guarded by listing.
	listed       int  // how many logs the catalog's file names
	listUnsynced bool // that file is new, and its name not yet durable

	mu        sync.Mutex
	logs      []*plain // never empty; only the last is appended to
	current   *plain   // the last log that has a file; later ones are held in memory
	file      File     // the current log's
	heldVoids []heldVoid
	flushNeed Need // how much of the reserve the held records may use
	failed    error
}

// plain is what is known of one plain log.
type plain struct {
	header  header
	written extent
	used    int64  // disk space
	owned   int64  // the file's length, if it was a spare; zeros follow its records
	patches uint64 // counts changes that may have invalidated a reader's offset

	// unsynced is a copy of the records beyond header.synced. While they are held, stored
	// says how much of it has been written again.
	unsynced []byte
	stored   int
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

// The next four need c.mu, once the catalog is open.

// refusal returns the reason why nothing may be written, if there is one.
func (c *Catalog) refusal() error {
	if c.failed == nil && c.opts.ReadOnly {
		return format.Errorf(syscall.EROFS, "the log is open for reading only")
	}
	return c.failed
}

func (c *Catalog) last() *plain { return c.logs[len(c.logs)-1] }

func (c *Catalog) search(id LogID) (int, bool) {
	return slices.BinarySearchFunc(c.logs, id, func(p *plain, id LogID) int { return cmp.Compare(p.header.id, id) })
}

// ids returns the logs that have files.
func (c *Catalog) ids() (ids []LogID) {
	for _, p := range c.logs {
		if p.header.id <= c.current.header.id {
			ids = append(ids, p.header.id)
		}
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

// End returns an address that is greater than that of every record, and no
// greater than that of the next.
func (c *Catalog) End() Address {
	c.mu.Lock()
	defer c.mu.Unlock()
	return MakeAddress(c.last().header.id, c.last().written.next)
}
