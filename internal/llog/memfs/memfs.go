// Package memfs is an in-memory llog.FS that tests can crash, fail and fill.
//
// To crash at every step of a workload, run it once and read Mutations, then run
// it again for each n after CrashAt(n), and recover on AfterKill or
// AfterPowerFailure. Observe does the same in one run.
package memfs

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/internal/llog"
)

// ErrCrashed is what every call returns once the FS has crashed.
var ErrCrashed = errors.New("the process has crashed")

// FS is a directory in memory. It is safe for concurrent use.
type FS struct {
	mu       sync.Mutex
	names    map[string]*inode
	durable  map[string]*inode
	pending  []dirChange
	capacity int64
	greedy   bool
	handles  int
	faults
}

// dirChange takes one name away from a file, gives it another, or both at once.
type dirChange struct {
	from, to string
	inode    *inode
	other    *inode // if not nil, it gets the name that was taken away
}

func (c dirChange) apply(names map[string]*inode) {
	delete(names, c.from)
	if c.other != nil {
		names[c.from] = c.other
	}
	if c.to != "" {
		names[c.to] = c.inode
	}
}

var _ llog.FS = (*FS)(nil)

// New returns an empty directory on a disk without limit.
func New() *FS {
	return &FS{names: map[string]*inode{}, durable: map[string]*inode{}, capacity: Unlimited}
}

// Unlimited is the capacity of a disk that never fills.
const Unlimited = 1 << 62

// SetCapacity sets the disk's size in bytes. Space is taken in blocks of 4 KiB.
func (m *FS) SetCapacity(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.capacity = bytes
}

// SetGreedy simulates an application that retries a write: it fills the disk, and
// takes whatever is freed before the next call, inodes too.
func (m *FS) SetGreedy(greedy bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.greedy = greedy
}

func (m *FS) free() int64 {
	if m.greedy {
		return 0
	}
	return m.capacity - m.used()
}

// Used returns the space that the files take.
func (m *FS) Used() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.used()
}

func (m *FS) used() (bytes int64) {
	for _, n := range m.names {
		bytes += n.used()
	}
	return bytes
}

// Handles returns the number of files that are open.
func (m *FS) Handles() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.handles
}

func (m *FS) change(c dirChange) {
	c.apply(m.names)
	m.pending = append(m.pending, c)
}

func (m *FS) handle(name string) llog.File {
	m.handles++
	return &file{fs: m, name: name, inode: m.names[name]}
}

// onName is do for a name that must exist.
func (m *FS) onName(op Op, name string, run func(*inode)) error {
	return m.do(Call{Op: op, Name: name}, nil, func() error {
		if m.names[name] == nil {
			return &fs.PathError{Op: string(op), Path: name, Err: syscall.ENOENT}
		}
		run(m.names[name])
		return nil
	})
}

func (m *FS) Create(name string) (f llog.File, err error) {
	err = m.do(Call{Op: OpCreate, Name: name}, nil, func() error {
		if n := m.names[name]; n != nil {
			n.truncate(0)
		} else if m.greedy {
			return syscall.ENOSPC
		} else {
			m.change(dirChange{to: name, inode: newInode()})
		}
		f = m.handle(name)
		return nil
	})
	return f, err
}

func (m *FS) Open(name string) (f llog.File, err error) {
	err = m.onName(OpOpen, name, func(*inode) { f = m.handle(name) })
	return f, err
}

func (m *FS) Remove(name string) error {
	return m.onName(OpRemove, name, func(n *inode) { m.change(dirChange{from: name, inode: n}) })
}

func (m *FS) Rename(from, to string) error {
	return m.onName(OpRename, from, func(n *inode) { m.change(dirChange{from: from, to: to, inode: n}) })
}

func (m *FS) Exchange(a, b string) error {
	return m.do(Call{Op: OpRename, Name: a}, nil, func() error {
		if m.names[a] == nil || m.names[b] == nil {
			return &fs.PathError{Op: "exchange", Path: b, Err: syscall.ENOENT}
		}
		m.change(dirChange{from: a, to: b, inode: m.names[a], other: m.names[b]})
		return nil
	})
}

func (m *FS) Full() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.free() < blockSize
}

func (m *FS) List() (names []string, err error) {
	err = m.do(Call{Op: OpList}, nil, func() error {
		names = slices.Sorted(maps.Keys(m.names))
		return nil
	})
	return names, err
}

func (m *FS) Sync() error {
	return m.do(Call{Op: OpSyncDir}, nil, func() error {
		m.durable = maps.Clone(m.names)
		m.pending = nil
		return nil
	})
}
