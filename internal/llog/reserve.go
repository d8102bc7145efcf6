package llog

// The reserve is a set of spare files, each with its inode, its name and its blocks, and
// all zeros. On a full disk a spare is renamed to be the next log, and a log that is dropped
// is renamed to be a spare again. So the space never passes through the file system's hands,
// where an application would get it first.

import (
	"fmt"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/internal/blocks"
)

// Need says how much of the reserve a write may use when the disk is full.
type Need int

// The needs, each allowed more of the reserve than the one before.
const (
	// NeedOrdinary may use half of the reserve.
	NeedOrdinary Need = iota
	// NeedFreeing is for operations that may free space, such as truncating. They can be
	// repeated without end, so they leave three eighths.
	NeedFreeing
	// NeedDeleting leaves an eighth.
	NeedDeleting
	// NeedDeletingAnyway is NeedDeleting, except that records are held in memory, up to
	// MaxHeld, where that would refuse them.
	NeedDeletingAnyway
	// NeedVital is for what cannot be refused, or lets the log shrink. It may use all of the
	// reserve, and after that its records are held in memory.
	NeedVital
)

const (
	spares = 16
	// allocateStep is small, so that a little free space is taken before others take it.
	allocateStep = 64 << 10
	// reserveName begins the name of each spare. Alone, it is the one file that release
	// 0.1.0 kept as its reserve.
	reserveName = "reserve"
)

// sparesLeft is how many spares each need leaves.
var sparesLeft = [...]int{NeedOrdinary: 8, NeedFreeing: 6, NeedDeleting: 2, NeedDeletingAnyway: 2, NeedVital: 0}

var errReserveUsed = fmt.Errorf("the log's disk is full: %w", syscall.ENOSPC)

// IsFull reports whether err means that the disk or the quota is used up.
func IsFull(err error) bool { return blocks.IsFull(err) }

// spareName is as long as a log's name, so that either fits the other's directory entry.
func spareName(slot int) string { return fmt.Sprintf("%s-%09d", reserveName, slot) }

// reserve keeps the spares.
type reserve struct {
	fs   FS
	size int64 // of a whole spare; 0 if there is to be no reserve

	mu    sync.Mutex    // guards sizes and the spares' files; taken after all of the catalog's locks
	sizes [spares]int64 // how much each slot's file has so far
}

// load finds what an earlier run left.
func (r *reserve) load() {
	if r.size == 0 {
		return
	}
	_ = r.fs.Remove(reserveName) // Usually there is none.
	for slot := range r.sizes {
		_ = withFile(r.fs, spareName(slot), func(f File) error { // Without it, fill makes it anew.
			size, used, err := f.Stat()
			// A sparse copy of the file reserves nothing.
			if err == nil && used >= size && size <= r.size && !f.CopiesOnWrite() {
				r.sizes[slot] = size
			}
			return err
		})
	}
}

// has reports whether at least this many spares are whole.
func (r *reserve) has(count int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.whole() >= count
}

// fill makes spares until there are this many, and reports whether the disk had room.
func (r *reserve) fill(count int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	had := r.whole()
	for r.whole() < count {
		if r.grow(r.largestBelow(r.size)) != nil {
			break
		}
	}
	if r.whole() > had {
		_ = r.fs.Sync() // At worst, a power failure costs the new spares.
	}
	return r.whole() >= count
}

// tryFill is fill for each of many writes. It first asks whether there is room, as a
// file system flushes and commits all that it has before it refuses a block.
func (r *reserve) tryFill(count int) bool {
	return r.has(count) || (!r.fs.Full() && r.fill(count))
}

// take gives a spare a header and then a log's name, if need may have one.
func (r *reserve) take(need Need, name string, header []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.size == 0 || r.whole() <= sparesLeft[need] {
		return errReserveUsed
	}
	slot := r.largestBelow(r.size + 1)
	err := withFile(r.fs, spareName(slot), func(f File) error { return writeSynced(f, header, 0) })
	if err != nil {
		return err
	}
	r.sizes[slot] = 0
	err = r.fs.Rename(spareName(slot), name)
	if IsFull(err) && r.whole() > sparesLeft[need] {
		// The directory has no room for another name, so a second spare gives up its own.
		other := r.largestBelow(r.size + 1)
		r.sizes[other] = 0
		if err = r.fs.Remove(spareName(other)); err == nil {
			err = r.fs.Rename(spareName(slot), name)
		}
	}
	if err != nil {
		r.sizes[slot] = r.size
	}
	return err
}

// discard gets rid of a log's file. It becomes a spare if there are fewer than count.
func (r *reserve) discard(name string, count int) error {
	if r.recycle(name, count) {
		return nil
	}
	return r.fs.Remove(name)
}

// recycle makes a spare of a log's file, and reports whether it has.
func (r *reserve) recycle(name string, count int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.whole() >= count {
		return false
	}
	var kept int64
	err := withFile(r.fs, name, func(f File) error {
		size, used, err := f.Stat()
		if err != nil {
			return err
		}
		// A file with holes, or one that is copied on write, owns no space. Its inode is
		// still worth having.
		if used >= size && !f.CopiesOnWrite() {
			kept = min(size, r.size)
		}
		if err := f.Truncate(kept); err != nil {
			return err
		}
		return writeSynced(f, make([]byte, kept), 0)
	})
	slot := r.smallest()
	if err != nil || kept < r.sizes[slot] || r.fs.Rename(name, spareName(slot)) != nil {
		return false
	}
	r.sizes[slot] = kept
	return true
}

// The functions below need r.mu.

func (r *reserve) whole() (count int) {
	for _, size := range r.sizes {
		if size == r.size {
			count++
		}
	}
	return count
}

// largestBelow returns the slot with the largest file under a limit. There must be one.
func (r *reserve) largestBelow(limit int64) int {
	best := -1
	for slot, size := range r.sizes {
		if size < limit && (best < 0 || size > r.sizes[best]) {
			best = slot
		}
	}
	return best
}

func (r *reserve) smallest() (best int) {
	for slot, size := range r.sizes {
		if size < r.sizes[best] {
			best = slot
		}
	}
	return best
}

// grow makes a slot's file whole, and keeps what it gets if the disk has less.
func (r *reserve) grow(slot int) error {
	open := r.fs.Open
	if r.sizes[slot] == 0 {
		open = r.fs.Create
	}
	f, err := open(spareName(slot))
	if err != nil {
		r.sizes[slot] = 0
		return err
	}
	defer f.Close()
	for r.sizes[slot] < r.size {
		step := min(allocateStep, r.size-r.sizes[slot])
		if err := f.Allocate(r.sizes[slot], step); err != nil {
			return err
		}
		r.sizes[slot] += step
	}
	return f.Sync()
}

// sparesWanted is fewer than all while records are held, as those need the space more.
func (c *Catalog) sparesWanted() int {
	if c.Holding() {
		return sparesLeft[NeedDeleting]
	}
	return spares
}

// FillReserve restores the reserve, and reports whether the disk had room for all of it.
func (c *Catalog) FillReserve() bool { return c.reserve.fill(c.sparesWanted()) && c.ReserveWhole() }

// ReserveWhole reports whether none of the reserve is in use, and no record is held.
func (c *Catalog) ReserveWhole() bool { return !c.Holding() && c.reserve.has(spares) }
