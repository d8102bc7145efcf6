package tree

// A hint is a key with no value: the file's inode number, big-endian, then its
// directory's FID and its name. Hints are verified on use and found again by a
// scan, so they are never synced, and are thrown away at the first doubt.

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const (
	hintsName       = "hints.db"
	hintDelay       = 2 * time.Second
	hintsPerWrite   = 16 << 10
	maxLinks        = 256 // of one file, in one answer
	maxPendingHints = 8 * hintsPerWrite
)

var hintBucket = []byte("names")

// hint is a change to the names that are known of a file.
type hint struct {
	link    Link
	removed bool
}

// hintsByInode are changes that the database does not have yet, oldest first for each file.
type hintsByInode map[uint64][]hint

// Hints remembers names of files that are not directories, whose handles tell none. Operations
// call Add, Remove and Links, which therefore never wait for a commit of the database.
type Hints struct {
	// writing is held while the database is opened, written, closed or discarded. It guards dir,
	// and changes to db.
	writing sync.Mutex
	dir     int
	db      atomic.Pointer[bbolt.DB] // nil until there is something to store

	mu      sync.Mutex // guards the fields below; taken after writing
	open    bool
	pending hintsByInode
	storing hintsByInode // those that are being written
	timer   *time.Timer  // writes the pending ones
}

// Open loads the hints in a directory, which the caller keeps open. Those that a
// crash may have torn are not to be trusted, and are dropped.
func (h *Hints) Open(dir int, trusted bool) {
	h.writing.Lock()
	defer h.writing.Unlock()
	h.dir = dir
	if trusted && unix.Faccessat(dir, hintsName, unix.F_OK, 0) == nil {
		h.discardAfter(guardHints(h.openDatabase))
	} else {
		h.discard()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.open = true
}

func (h *Hints) close() error {
	h.Flush()
	h.writing.Lock()
	defer h.writing.Unlock()
	h.mu.Lock()
	h.open = false
	h.pending = nil
	h.mu.Unlock()
	db := h.db.Load()
	if db == nil {
		return nil
	}
	if synced := db.Sync() == nil; !synced {
		h.discard()
		return nil
	}
	h.db.Store(nil)
	return db.Close()
}

// Add notes a name of a file.
func (h *Hints) Add(fid format.FID, link Link) { h.note(fid.Seq, hint{link: link}) }

// Remove forgets a name of a file.
func (h *Hints) Remove(fid format.FID, link Link) { h.note(fid.Seq, hint{link: link, removed: true}) }

func (h *Hints) note(ino uint64, change hint) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.open || len(h.pending) >= maxPendingHints {
		return
	}
	if h.pending == nil {
		h.pending = hintsByInode{}
		h.timer = time.AfterFunc(hintDelay, h.Flush)
	}
	// The last few changes are enough to see a name come and go.
	changes := h.pending[ino]
	for i := len(changes) - 1; i >= max(0, len(changes)-4); i-- {
		if changes[i].link == change.link {
			changes[i] = change
			return
		}
	}
	h.pending[ino] = append(changes, change)
	if len(h.pending) == hintsPerWrite && changes == nil {
		h.timer.Reset(0)
	}
}

// Throttle waits if hints are being added faster than they are stored.
func (h *Hints) Throttle() {
	h.mu.Lock()
	behind := len(h.pending) >= hintsPerWrite
	h.mu.Unlock()
	if behind {
		h.Flush()
	}
}

// Links returns the names that a file may have.
func (h *Hints) Links(fid format.FID) []Link {
	// Memory comes first, so that a hint which is stored meanwhile is seen twice rather than never.
	h.mu.Lock()
	changes := slices.Concat(h.storing[fid.Seq], h.pending[fid.Seq])
	h.mu.Unlock()
	links := h.storedLinks(fid.Seq)
	for _, change := range changes {
		if change.removed {
			delete(links, change.link)
		} else {
			links[change.link] = true
		}
	}
	return slices.Collect(maps.Keys(links))
}

func (h *Hints) storedLinks(ino uint64) map[Link]bool {
	links := map[Link]bool{}
	db := h.db.Load()
	if db == nil {
		return links
	}
	err := guardHints(func() error {
		return db.View(func(tx *bbolt.Tx) error {
			readLinks(tx, ino, links)
			return nil
		})
	})
	if err != nil {
		h.writing.Lock()
		defer h.writing.Unlock()
		if h.db.Load() == db { // Otherwise the error only says that it has been closed.
			h.discardAfter(err)
		}
	}
	return links
}

func readLinks(tx *bbolt.Tx, ino uint64, links map[Link]bool) {
	bucket := tx.Bucket(hintBucket)
	if bucket == nil {
		return
	}
	prefix := binary.BigEndian.AppendUint64(nil, ino)
	cursor := bucket.Cursor()
	key, _ := cursor.Seek(prefix)
	for bytes.HasPrefix(key, prefix) && len(links) < maxLinks {
		link := key[len(prefix):]
		links[Link{Parent: format.DecodeFID(link), Name: string(link[format.FIDSize:])}] = true
		key, _ = cursor.Next()
	}
}

// Flush stores the hints that are still in memory. It does not sync them.
func (h *Hints) Flush() {
	h.writing.Lock()
	defer h.writing.Unlock()
	h.mu.Lock()
	storing := h.pending
	h.storing = storing
	h.pending = nil
	h.mu.Unlock()
	if len(storing) == 0 {
		return
	}
	h.discardAfter(guardHints(func() error {
		if err := h.openDatabase(); err != nil {
			return err
		}
		return h.db.Load().Update(storing.write)
	}))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.storing = nil
}

func (hints hintsByInode) write(tx *bbolt.Tx) error {
	bucket, err := tx.CreateBucketIfNotExists(hintBucket)
	if err != nil {
		return err
	}
	var key []byte
	for _, ino := range slices.Sorted(maps.Keys(hints)) { // bbolt is quadratic in keys that come out of order.
		for _, change := range hints[ino] {
			key = binary.BigEndian.AppendUint64(key[:0], ino)
			key = change.link.Parent.Append(key)
			key = append(key, change.link.Name...)
			if change.removed {
				err = bucket.Delete(key)
			} else {
				err = bucket.Put(key, nil)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// guardHints turns the panics by which bbolt reports damage into errors.
func guardHints(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if damage := recover(); damage != nil {
			err = fmt.Errorf("%v", damage)
		}
	}()
	return use()
}

// openDatabase opens or makes the database, unless it is open. It needs writing.
func (h *Hints) openDatabase() error {
	if h.db.Load() != nil {
		return nil
	}
	db, err := bbolt.Open(hintsName, 0o600, &bbolt.Options{
		NoSync: true, NoGrowSync: true, FreelistType: bbolt.FreelistMapType, Timeout: time.Second,
		OpenFile: func(name string, flags int, mode os.FileMode) (*os.File, error) {
			fd, err := unix.Openat(h.dir, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, uint32(mode))
			return os.NewFile(uintptr(fd), name), err
		},
	})
	h.db.Store(db)
	return err
}

// discardAfter discards the database if using it has given an error. It needs writing.
func (h *Hints) discardAfter(err error) {
	if err != nil {
		slog.Warn("dropping the name hints; a scan will find them again", "error", err)
		h.discard()
	}
}

// discard closes and removes the database. It needs writing.
func (h *Hints) discard() {
	if db := h.db.Swap(nil); db != nil {
		db.Close()
	}
	_ = unix.Unlinkat(h.dir, hintsName, 0) // There may be none.
}
