package nodes

import (
	"maps"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Table holds the nodes of a mount. It is safe for concurrent use.
type Table struct {
	top         string // the path of the root
	descriptors *Descriptors

	// mu guards the rest, and the lookups and names of every node.
	mu   sync.RWMutex
	byID map[uint64]*Node
	// displaced has the nodes whose ids are not made from their FIDs.
	displaced   map[format.FID]*Node
	lastSpareID uint64
}

// NewTable returns a table that has only the root, whose path is top. It closes the
// descriptor of each node that it removes.
func NewTable(top string, root format.FID, descriptors *Descriptors) *Table {
	t := &Table{top: top, descriptors: descriptors, byID: map[uint64]*Node{}, displaced: map[format.FID]*Node{}}
	t.insert(&Node{ID: fuse.FUSE_ROOT_ID, FID: root, Kind: unix.S_IFDIR, lookups: 1 << 62})
	return t
}

// Get returns the node with this id, or nil. The reserved ids have none.
func (t *Table) Get(id uint64) *Node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byID[id]
}

// Find returns a file's node, or nil.
func (t *Table) Find(fid format.FID) *Node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byFID(fid)
}

// All returns every node.
func (t *Table) All() []*Node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.byID))
}

// Len returns the number of nodes.
func (t *Table) Len() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.byID)
}

// Hold returns the node of a file that a thread has found under a name. A new node gets
// that name; named reports whether the node has it.
func (t *Table) Hold(parent *Node, text string, f *tree.File, thread uint32) (n *Node, named bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	deleted := f.Nlink == 0
	n = t.byFID(f.FID)
	if n == nil {
		n = &Node{FID: f.FID, Kind: f.Mode & unix.S_IFMT, names: []*Name{{parent: parent, text: text, gone: deleted}}}
		t.assignID(n)
		t.insert(n)
		parent.children++
	}
	n.lookups++
	n.Linked.Store(!f.IsDir() && f.Nlink > 1)
	found := n.find(parent, text)
	if found != nil {
		n.noteLookup(found, thread)
	}
	return n, found != nil || deleted
}

// HoldID holds the node that Get would return.
func (t *Table) HoldID(id uint64) *Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return hold(t.byID[id])
}

// HoldFID holds the node that Find would return.
func (t *Table) HoldFID(fid format.FID) *Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return hold(t.byFID(fid))
}

// HoldParent is HoldID for the directory that a node is in. The root is in itself.
func (t *Table) HoldParent(id uint64) *Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n != nil && !n.isRoot() {
		n = n.names[0].parent
	}
	return hold(n)
}

func hold(n *Node) *Node {
	if n != nil {
		n.lookups++
	}
	return n
}

// HoldDir returns a directory's node, which it makes if need be, with those above it. It
// returns nil if the directory has left the tree.
func (t *Table) HoldDir(backing *tree.Tree, fid format.FID) *Node {
	if n := t.HoldFID(fid); n != nil {
		return n
	}
	link, err := backing.LinkOfDir(fid)
	if err != nil {
		return nil
	}
	parent := t.HoldDir(backing, link.Parent)
	if parent == nil {
		return nil
	}
	defer t.Release(parent, 1)
	dir := tree.File{FID: fid, Stat_t: unix.Stat_t{Mode: unix.S_IFDIR, Nlink: 2}}
	n, _ := t.Hold(parent, link.Name, &dir, 0)
	return n
}

// Release undoes lookups, and removes the nodes that are then no longer needed.
func (t *Table) Release(n *Node, lookups uint64) {
	t.mu.Lock()
	n.lookups -= min(lookups, n.lookups)
	removed := t.collect(n, nil)
	t.mu.Unlock()
	t.descriptors.Drop(removed...)
}

// Disown leaves a node to those who hold it, so that the next lookup of its file makes another.
func (t *Table) Disown(n *Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unlist(n)
}

// collect removes a node that nothing holds, and then the parents that only it held. It
// appends them to removed, whose descriptors the caller drops once it has released the lock.
func (t *Table) collect(n *Node, removed []*Node) []*Node {
	if n.lookups > 0 || n.children > 0 || t.byID[n.ID] != n {
		return removed
	}
	delete(t.byID, n.ID)
	t.unlist(n)
	removed = append(removed, n)
	for _, name := range n.names {
		name.parent.children--
		removed = t.collect(name.parent, removed)
	}
	return removed
}
