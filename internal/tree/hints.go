package tree

// A hint is a key with no value: the file's inode number, big-endian, then its
// directory's FID and its name. Hints are verified on use and found again by a
// scan, so they are never synced, and are thrown away at the first doubt.

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"
	"sync"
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

type hint struct {
	link  Link
	known bool // false: it is to be removed
}

// Hints remembers names of files that are not directories, whose handles tell none.
type Hints struct {
	writing sync.Mutex // guards db, and is held while pending hints are on their way there
	db      *bbolt.DB
	dir     int

	mu      sync.Mutex
	open    bool
	pending map[uint64][]hint
	timer   *time.Timer
}

// Open loads the hints in a directory, which the caller keeps open. Those that a
// crash may have torn are not to be trusted, and are dropped.
func (h *Hints) Open(dir int, trusted bool) {
	h.writing.Lock()
	defer h.writing.Unlock()
	h.dir, h.open = dir, true
	if trusted && unix.Faccessat(dir, hintsName, unix.F_OK, 0) == nil {
		h.use(func(*bbolt.DB) error { return nil })
	} else {
		h.discard()
	}
}

func (h *Hints) close() error {
	h.write()
	h.writing.Lock()
	defer h.writing.Unlock()
	h.mu.Lock()
	h.open, h.pending = false, nil
	h.mu.Unlock()
	if h.db == nil {
		return nil
	}
	err := h.db.Sync()
	if err == nil {
		return h.db.Close()
	}
	h.discard()
	return nil
}

// Add notes a name of a file.
func (h *Hints) Add(fid format.FID, link Link) { h.note(fid.Seq, hint{link, true}) }

// Remove forgets a name of a file.
func (h *Hints) Remove(fid format.FID, link Link) { h.note(fid.Seq, hint{link, false}) }

func (h *Hints) note(ino uint64, change hint) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.open || len(h.pending) >= maxPendingHints {
		return
	}
	if h.pending == nil {
		h.pending = map[uint64][]hint{}
		h.timer = time.AfterFunc(hintDelay, h.write)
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

// Flush stores the hints that are still in memory. It does not sync them.
func (h *Hints) Flush() { h.write() }

// Throttle waits if hints are being added faster than they are stored.
func (h *Hints) Throttle() {
	h.mu.Lock()
	behind := len(h.pending) >= hintsPerWrite
	h.mu.Unlock()
	if behind {
		h.write()
	}
}

// Links returns the names that a file may have.
func (h *Hints) Links(fid format.FID) []Link {
	h.writing.Lock()
	defer h.writing.Unlock()
	known := map[Link]bool{}
	if h.db != nil {
		h.use(func(db *bbolt.DB) error {
			return db.View(func(tx *bbolt.Tx) error {
				bucket, prefix := tx.Bucket(hintBucket), binary.BigEndian.AppendUint64(nil, fid.Seq)
				if bucket == nil {
					return nil
				}
				c := bucket.Cursor()
				for key, _ := c.Seek(prefix); bytes.HasPrefix(key, prefix) && len(known) < maxLinks; key, _ = c.Next() {
					known[Link{format.DecodeFID(key[8:]), string(key[8+format.FIDSize:])}] = true
				}
				return nil
			})
		})
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, change := range h.pending[fid.Seq] {
		known[change.link] = change.known
	}
	var links []Link
	for link, is := range known {
		if is {
			links = append(links, link)
		}
	}
	return links
}

func (h *Hints) write() {
	h.writing.Lock()
	defer h.writing.Unlock()
	h.mu.Lock()
	pending := h.pending
	h.pending = nil
	h.mu.Unlock()
	if len(pending) == 0 {
		return
	}
	inodes := make([]uint64, 0, len(pending))
	for ino := range pending {
		inodes = append(inodes, ino)
	}
	slices.Sort(inodes) // bbolt is quadratic in keys that come out of order.
	h.use(func(db *bbolt.DB) error {
		return db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists(hintBucket)
			if err != nil {
				return err
			}
			var key []byte
			for _, ino := range inodes {
				for _, change := range pending[ino] {
					key = append(change.link.Parent.Append(binary.BigEndian.AppendUint64(key[:0], ino)), change.link.Name...)
					if change.known {
						err = bucket.Put(key, nil)
					} else {
						err = bucket.Delete(key)
					}
					if err != nil {
						return err
					}
				}
			}
			return nil
		})
	})
}

// use opens the database if need be, and discards it if anything goes wrong.
func (h *Hints) use(use func(*bbolt.DB) error) {
	var err error
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if damage := recover(); damage != nil { // That is how bbolt reports it.
			err = fmt.Errorf("%v", damage)
		}
		if err != nil {
			slog.Warn("dropping the name hints; a scan will find them again", "error", err)
			h.discard()
		}
	}()
	if h.db == nil {
		h.db, err = bbolt.Open(hintsName, 0o600, &bbolt.Options{
			NoSync: true, NoGrowSync: true, FreelistType: bbolt.FreelistMapType, Timeout: time.Second,
			OpenFile: func(name string, flags int, mode os.FileMode) (*os.File, error) {
				fd, err := unix.Openat(h.dir, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, uint32(mode))
				return os.NewFile(uintptr(fd), name), err
			},
		})
	}
	if err == nil {
		err = use(h.db)
	}
}

func (h *Hints) discard() {
	if h.db != nil {
		h.db.Close()
	}
	h.db = nil
	_ = unix.Unlinkat(h.dir, hintsName, 0) // There may be none.
}
