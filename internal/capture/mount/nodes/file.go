package nodes

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
)

// ExecFlag is the kernel's FMODE_EXEC, which it passes among the flags of an open.
const ExecFlag = 0x20

// File is an open file.
type File struct {
	Node   *Node
	Name   *Name // by which it was opened
	FD     int
	Flags  uint32
	Opener format.Caller
	// Writer says that it may write, or has created the file.
	Writer bool
	// Direct says that the kernel does not cache it.
	Direct bool
	// AppendOnly is a flag of the backing file, which the kernel above does not know.
	AppendOnly bool
	// Term is that of the permit under which it was opened for writing.
	Term uint64
	// ReadRecorded says that its first read has an entry.
	ReadRecorded atomic.Bool

	awaitsRead atomic.Bool // it counts among its node's AwaitedReads

	// The node's lock guards the rest.

	// Intent stands for the file while it is open for writing.
	Intent changelog.Intent
	// IntentVersion says for which paths and consumers the intent was made. It is 0 once the
	// intent has to be renewed.
	IntentVersion uint64
	// DirtySince is the time of the first change that has no entry, or zero.
	DirtySince time.Time
	// Truncated says that those changes have set the size.
	Truncated bool
	// Anonymous says that they may be the work of a process other than the opener.
	Anonymous bool
	// Reported is when a write entry was last made that no user had asked for.
	Reported time.Time
}

// IsDirty reports whether the file has changes with no entry. It needs the node's lock.
func (f *File) IsDirty() bool { return !f.DirtySince.IsZero() }

// IsExecuted reports whether the file was opened in order to run it.
func (f *File) IsExecuted() bool { return f.Flags&ExecFlag != 0 }

// IsWriteOnly reports whether the file can be neither read nor mapped.
func (f *File) IsWriteOnly() bool { return f.Flags&unix.O_ACCMODE == unix.O_WRONLY }

// MayWriteMapping reports whether the file can be changed through a shared mapping.
func (f *File) MayWriteMapping() bool { return f.Flags&unix.O_ACCMODE == unix.O_RDWR }

// AwaitRead counts the file among its node's AwaitedReads, until EndAwaitRead.
func (f *File) AwaitRead() {
	f.awaitsRead.Store(true)
	f.Node.AwaitedReads.Add(1)
}

// AwaitsRead reports whether the file is counted so.
func (f *File) AwaitsRead() bool { return f.awaitsRead.Load() }

// EndAwaitRead undoes AwaitRead, if that was called.
func (f *File) EndAwaitRead() {
	if f.awaitsRead.Swap(false) {
		f.Node.AwaitedReads.Add(-1)
	}
}

// Handles numbers open files or directories for the kernel. The zero value is empty.
type Handles[T any] struct {
	mu   sync.RWMutex // guards the rest
	open map[uint64]*T
	last uint64
}

// Add returns a handle that has never been used.
func (hs *Handles[T]) Add(opened *T) uint64 {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.open == nil {
		hs.open = map[uint64]*T{}
	}
	hs.last++
	hs.open[hs.last] = opened
	return hs.last
}

// Get returns what a handle stands for, or nil.
func (hs *Handles[T]) Get(handle uint64) *T {
	hs.mu.RLock()
	defer hs.mu.RUnlock()
	return hs.open[handle]
}

// Take is Get, and removes the handle.
func (hs *Handles[T]) Take(handle uint64) *T {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	opened := hs.open[handle]
	delete(hs.open, handle)
	return opened
}

// All returns all that is open now.
func (hs *Handles[T]) All() []*T {
	hs.mu.RLock()
	defer hs.mu.RUnlock()
	return slices.Collect(maps.Values(hs.open))
}

// TakeAll is All, and removes every handle.
func (hs *Handles[T]) TakeAll() []*T {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	all := slices.Collect(maps.Values(hs.open))
	hs.open = nil
	return all
}

// Snapshot returns the handles, and the last one that was given out.
func (hs *Handles[T]) Snapshot() (open map[uint64]*T, last uint64) {
	hs.mu.RLock()
	defer hs.mu.RUnlock()
	return maps.Clone(hs.open), hs.last
}

// Restore takes up the Snapshot of a predecessor.
func (hs *Handles[T]) Restore(open map[uint64]*T, last uint64) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.open = open
	hs.last = last
}
