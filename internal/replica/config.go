package replica

import (
	"net"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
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
