package llog

import (
	"cmp"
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

	// Locks are taken in this order: the listing's, syncing, the patcher's, mu, the reserve's.
	listing listing
	syncing sync.Mutex // held while the current log is synced or ended; it keeps file open
	patcher patcher

	holding atomic.Bool // see Holding; it changes under mu

	mu        sync.Mutex // guards the fields below, and those of each plain log
	logs      logList
	file      File // the current log's
	heldVoids voids
	flushNeed Need // how much of the reserve the held records may use
	failed    error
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

// refusal returns the reason why nothing may be written, if there is one. It needs c.mu.
func (c *Catalog) refusal() error {
	if c.failed == nil && c.opts.ReadOnly {
		return format.Errorf(syscall.EROFS, "the log is open for reading only")
	}
	return c.failed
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
	infos := make([]LogInfo, len(c.logs.all))
	for i, p := range c.logs.all {
		infos[i] = p.info()
	}
	return infos
}

// End returns an address that is greater than that of every record, and no
// greater than that of the next.
func (c *Catalog) End() Address {
	c.mu.Lock()
	defer c.mu.Unlock()
	return MakeAddress(c.logs.last().header.id, c.logs.last().written.next)
}
