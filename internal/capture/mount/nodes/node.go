package nodes

import (
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Node is a file that the kernel knows.
type Node struct {
	ID         uint64
	Generation uint32 // stands beside the id in file handles
	FID        format.FID
	Kind       uint32 // the S_IFMT bits

	// Linked says that the file had several names when it was last seen.
	Linked atomic.Bool
	// NameCached says that the kernel was allowed to keep a name, which it uses with no lookup.
	NameCached atomic.Bool
	// StalePages says that cached pages may hold writes that were refused, or lack a peer's.
	StalePages atomic.Bool
	// Parking and Parked say that undo is about to hold the file's last name, or does. The
	// backing file then has one more link than users are to see.
	Parking, Parked atomic.Bool

	// On a replica, AwaitedBy is the last thread whose lookup has waited for the master, and
	// LookedUpBy the last whose lookup has not.
	AwaitedBy, LookedUpBy atomic.Uint32
	// StalePathOf is a thread that has come here by a path which a batch has changed since.
	StalePathOf atomic.Uint32

	// Opens counts the open files.
	Opens atomic.Int32
	// AwaitedReads counts the open files whose first read the page cache could hide.
	AwaitedReads atomic.Int32

	// The table's lock guards these.
	lookups  uint64
	children int     // how many names of other nodes are in this directory
	names    []*Name // never empty, except for the root
	position uint32  // the node's place in the table that is handed over
	disowned bool    // a lookup of its FID no longer finds it

	descriptor descriptor // guarded by the lock of Descriptors

	// Mu is held from an operation on the file to its entry, which keeps the log in the order
	// of events. It guards the fields below, and the writing state of the node's open files.
	Mu lockorder.Mutex[lockorder.Node]
	// Writers are the files that are open for writing, in the order in which they came.
	Writers []*File
	// Executions counts the opens by exec.
	Executions int
	// Changed says that the file was created or written since its last finished close.
	Changed bool
	// Track is what undo has saved of the file in the open epoch. It may be nil.
	Track *journal.Track
	// ParkedBlocks is the size of a parked file as undo last heard of it.
	ParkedBlocks int64
}

// Name is a name of a node. It follows renames, and so does an open file that holds it. The
// table's lock guards its fields.
type Name struct {
	parent *Node
	text   string
	gone   bool
	// A request says which file it is about, but not by which name. The thread that
	// has just looked a name up is taken to mean that one.
	thread uint32
	cached bool // the kernel may hold it
}

// IsDir reports whether the node is a directory.
func (n *Node) IsDir() bool { return n.Kind == unix.S_IFDIR }

// VisibleLinks turns the backing file's link count into the one that users are to see.
func (n *Node) VisibleLinks(count uint32) uint32 {
	switch {
	case n.Parked.Load():
		return 0
	case n.Parking.Load():
		return min(count, 1)
	}
	return count
}

// The methods below need the table's lock.

func (n *Node) isRoot() bool { return len(n.names) == 0 }

// find returns a name that the node still has, or nil.
func (n *Node) find(parent *Node, text string) *Name {
	for _, name := range n.names {
		if name.parent == parent && name.text == text && !name.gone {
			return name
		}
	}
	return nil
}

// noteLookup makes a name the one that a thread means.
func (n *Node) noteLookup(found *Name, thread uint32) {
	for _, name := range n.names {
		if name.thread == thread {
			name.thread = 0
		}
	}
	found.thread = thread
	found.cached = true
}

// nameOf returns the name that a thread has just looked up, or else the first, which the kernel
// may have cached while it was the only one. It returns nil for the root.
func (n *Node) nameOf(thread uint32) *Name {
	if n.isRoot() {
		return nil
	}
	if thread != 0 {
		if i := slices.IndexFunc(n.names, func(name *Name) bool { return name.thread == thread }); i >= 0 {
			return n.names[i]
		}
	}
	return n.names[0]
}

// contains reports whether dir is this directory or lies below it.
func (n *Node) contains(dir *Node) bool {
	for dir != n && !dir.isRoot() {
		dir = dir.names[0].parent
	}
	return dir == n
}
