package replica

import (
	"net"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Config is the volume that a Manager works on.
type Config struct {
	Tree     *tree.Tree
	Log      *changelog.Log
	Store    *store.Store
	Filesets *fileset.Registry
	Journal  *journal.Journal
	Cursors  *cursor.Table
	// StateFD is the volume's state directory, which the caller keeps open.
	StateFD int
	// Listener, if set, is where replicas connect.
	Listener net.Listener
	// Clock times leases. It is the time since boot if nil.
	Clock Clock
	// Defining is the volume's lock over each rollback, and each change to a fileset or a feed.
	Defining Locker
	// Announce records what has happened to a replica's permit.
	Announce func(event format.Event, replica string, set *fileset.Set)
}

// Locker is a mutex.
type Locker interface {
	Lock()
	TryLock() bool
	Unlock()
}

// Mount is all that links need of the volume's mount.
type Mount interface {
	// BehindCurtain keeps users out while change runs, so that they see all of it or none.
	BehindCurtain(change func(restore.Mount) error) error
	// AwaitRefresh returns once the kernel caches no page from before the last such change.
	AwaitRefresh()

	// Flush records every operation that finished before the call.
	Flush() error
	// WriteMappings makes the kernel write out what users have changed through shared mappings.
	WriteMappings()
	// MayBeMapped reports whether the kernel could hold changes to a file that it has not written out.
	MayBeMapped(fid format.FID) bool

	// IOEpochs returns the files that are open for writing, and a channel that is closed when
	// that changes. New files count from the first call with sending set.
	IOEpochs(sending bool) (map[format.FID]mount.IOEpoch, <-chan struct{})
	// IOEpochOf returns a file's open I/O epoch, or else a number that none of its past ones exceeds.
	IOEpochOf(fid format.FID) (epoch mount.IOEpoch, open bool)
}
