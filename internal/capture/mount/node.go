package mount

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// maxNames is how many of a file's hard links a node remembers.
const maxNames = 16

// node is a file that the kernel knows.
type node struct {
	id         uint64
	generation uint32 // it stands beside the id in file handles
	fid        format.FID
	kind       uint32      // the S_IFMT bits
	linked     atomic.Bool // it had several names when last seen
	// The kernel was allowed to keep a name of it, and uses that with no lookup.
	nameKept atomic.Bool
	doubtful atomic.Bool // its cached pages may hold writes that were refused, or lack a peer's
	// While undo holds a name of it, its link count is one too high.
	parking, parked atomic.Bool

	// On a replica, the last thread whose lookup has waited for the master, and the last whose has not.
	awaitedBy, lookedUpBy atomic.Uint32
	// misled is a thread that has come here by a path which a batch has changed since.
	misled atomic.Uint32
	opens  atomic.Int32
	// awaitedReads counts the open files whose first read the page cache could hide.
	awaitedReads atomic.Int32

	// Guarded by the table.
	lookups  uint64
	children int     // names in it that nodes hold
	names    []*name // never empty, except for the root
	position uint32  // its place in the table that is handed over
	disowned bool    // a lookup of its FID no longer finds it

	cached cachedFD

	// mu is held from an operation on the file to its entry, which keeps the log in
	// the order of events. It guards the rest, and the writing state of its files.
	mu      lockorder.Mutex[lockorder.Node]
	writers []*file
	running int  // opens by exec
	changed bool // it was created or written since its last finished close
	track   *undo.Track
	// parkedBlocks is what undo has been told of its size.
	parkedBlocks int64
}

// name is a name of a node. It follows renames, and so does an open file that holds it.
type name struct {
	parent *node
	text   string
	gone   bool
	// A request says which file it is about, but not by which name. The thread that
	// has just looked a name up is taken to mean that one.
	thread uint32
	cached bool // the kernel may hold it
}

// table holds the nodes.
type table struct {
	mu   sync.RWMutex
	byID map[uint64]*node
	// displaced has the nodes whose ids are not made from their FIDs.
	displaced map[format.FID]*node
	lastSpare uint64
}

func (t *table) init(root format.FID) {
	t.byID, t.displaced = map[uint64]*node{}, map[format.FID]*node{}
	t.insert(&node{id: fuse.FUSE_ROOT_ID, fid: root, kind: unix.S_IFDIR, lookups: 1 << 62})
}

// get returns nil for the reserved directory and its link.
func (t *table) get(id uint64) *node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byID[id]
}

func (t *table) all() []*node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.byID))
}

// hold returns a file's node, with one more lookup. A new node gets the name;
// named reports whether the node has it.
func (t *table) hold(parent *node, text string, f *tree.File, thread uint32) (n *node, named bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n = t.byFID(f.FID); n == nil {
		n = &node{fid: f.FID, kind: f.Mode & unix.S_IFMT, names: []*name{{parent: parent, text: text, gone: f.Nlink == 0}}}
		t.assignID(n)
		t.insert(n)
		parent.children++
	}
	n.lookups++
	n.linked.Store(!f.IsDir() && f.Nlink > 1)
	found := n.find(parent, text)
	if found != nil {
		n.use(found, thread)
	}
	return n, found != nil || f.Nlink == 0
}

// The methods of node below need the table's lock.

func (n *node) find(parent *node, text string) *name {
	for _, nm := range n.names {
		if nm.parent == parent && nm.text == text && !nm.gone {
			return nm
		}
	}
	return nil
}

func (n *node) use(used *name, thread uint32) {
	for _, nm := range n.names {
		if nm.thread == thread {
			nm.thread = 0
		}
	}
	used.thread, used.cached = thread, true
}

// release undoes lookups, and returns the nodes that are no longer needed.
func (t *table) release(n *node, lookups uint64) []*node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.lookups -= min(lookups, n.lookups)
	return t.collect(n, nil)
}

// collect removes a node that nothing holds, and then the parents that only it held.
func (t *table) collect(n *node, dead []*node) []*node {
	if n.lookups > 0 || n.children > 0 || t.byID[n.id] != n {
		return dead
	}
	delete(t.byID, n.id)
	t.unlist(n)
	dead = append(dead, n)
	for _, nm := range n.names {
		nm.parent.children--
		dead = t.collect(nm.parent, dead)
	}
	return dead
}

// rename moves a name, or with from nil adds one. It reports false if that would
// put a directory below itself, which takes changes around the mount.
func (t *table) rename(n, from *node, old string, to *node, text string) (dead []*node, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for above := to; n.kind == unix.S_IFDIR; above = above.names[0].parent {
		if above == n {
			return nil, false
		}
		if len(above.names) == 0 {
			break
		}
	}
	nm := n.find(from, old)
	switch {
	case nm != nil:
	case n.find(to, text) != nil:
		return nil, true
	case n.names[0].gone || !n.linked.Load():
		nm = n.names[0]
	case len(n.names) == maxNames:
		dead = t.remove(n, n.names[1])
		fallthrough
	default:
		nm = &name{parent: to}
		n.names = append(n.names, nm)
		to.children++
	}
	was := nm.parent
	nm.parent, nm.text, nm.gone = to, text, false
	to.children++
	was.children--
	return t.collect(was, dead), true
}

// unlink notes that a name is gone. A node's last one stays, to say where it was.
func (t *table) unlink(n, parent *node, text string) []*node {
	t.mu.Lock()
	defer t.mu.Unlock()
	nm := n.find(parent, text)
	if nm == nil {
		return nil
	}
	if nm.gone = true; len(n.names) == 1 {
		return nil
	}
	return t.remove(n, nm)
}

func (t *table) remove(n *node, nm *name) []*node {
	n.names = slices.DeleteFunc(n.names, func(other *name) bool { return other == nm })
	nm.parent.children--
	return t.collect(nm.parent, nil)
}

// nameFor returns the name by which a thread has reached a node; nil for the root.
// With no fresh lookup that is the first, which the kernel may have cached while it
// was the only one.
func (t *table) nameFor(n *node, thread uint32) *name {
	t.mu.Lock()
	defer t.mu.Unlock()
	nm := n.nameOf(thread)
	if nm != nil && nm.thread == thread {
		nm.thread = 0
	}
	return nm
}

// peekName is nameFor, and leaves the lookup fresh for that.
func (t *table) peekName(n *node, thread uint32) *name {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return n.nameOf(thread)
}

func (n *node) nameOf(thread uint32) *name {
	if len(n.names) == 0 {
		return nil
	}
	return n.names[max(slices.IndexFunc(n.names, func(nm *name) bool { return nm.thread == thread && thread != 0 }), 0)]
}

// link returns a name's directory and text.
func (t *table) link(nm *name) (*node, string) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return nm.parent, nm.text
}

// placeOf returns where a node is, by the name given if it still has that. It
// reports whether that is only where it last was.
func (t *table) placeOf(top string, n *node, nm *name) (place tree.Place, gone bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if len(n.names) == 0 {
		return tree.Place{Path: top}, false
	}
	if !slices.Contains(n.names, nm) {
		nm = n.names[0]
	}
	return placeBelow(top, nm.parent, nm.text), nm.gone
}

// placeIn returns the place of a name in a directory.
func (t *table) placeIn(top string, dir *node, text string) tree.Place {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return placeBelow(top, dir, text)
}

func placeBelow(top string, dir *node, text string) tree.Place {
	if top == "/" {
		top = ""
	}
	depth, size := 1, len(top)+1+len(text)
	for n := dir; len(n.names) > 0; n = n.names[0].parent {
		depth, size = depth+1, size+1+len(n.names[0].text)
	}
	path, above := make([]byte, size), make([]format.FID, 0, depth)
	copy(path, top)
	for n := dir; ; n, text = n.names[0].parent, n.names[0].text {
		size -= len(text) + 1
		path[size] = '/'
		copy(path[size+1:], text)
		if above = append(above, n.fid); len(n.names) == 0 {
			return tree.Place{Path: string(path), Above: above}
		}
	}
}
