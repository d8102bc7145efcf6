package nodes

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxNames is how many of a file's hard links a node remembers.
const maxNames = 16

// Rename moves a name of a node, or adds the new one if the node does not have the old. It
// reports false if that would put a directory below itself, which takes changes around the mount.
func (t *Table) Rename(n, oldDir *Node, oldText string, dir *Node, text string) bool {
	t.mu.Lock()
	if n.IsDir() && n.contains(dir) {
		t.mu.Unlock()
		return false
	}
	removed := t.rename(n, n.find(oldDir, oldText), dir, text)
	t.mu.Unlock()
	t.descriptors.Drop(removed...)
	return true
}

// AddName is Rename for a name that replaces no known one.
func (t *Table) AddName(n, dir *Node, text string) bool { return t.Rename(n, nil, "", dir, text) }

// rename turns a name, which may be nil, into another.
func (t *Table) rename(n *Node, name *Name, dir *Node, text string) (removed []*Node) {
	if name == nil {
		if n.find(dir, text) != nil {
			return nil
		}
		name, removed = t.spareName(n, dir)
	}
	oldDir := name.parent
	name.parent = dir
	name.text = text
	name.gone = false
	dir.children++
	oldDir.children--
	return t.collect(oldDir, removed)
}

// spareName returns the Name that is to hold a node's new name: its first if that cannot be
// true any more, or else a new one in dir.
func (t *Table) spareName(n, dir *Node) (name *Name, removed []*Node) {
	if n.names[0].gone || !n.Linked.Load() {
		return n.names[0], nil
	}
	if len(n.names) == maxNames {
		removed = t.removeName(n, n.names[1])
	}
	name = &Name{parent: dir}
	n.names = append(n.names, name)
	dir.children++
	return name, removed
}

// Unlink notes that a name is gone. A node's last one stays, to say where the file was.
func (t *Table) Unlink(n, dir *Node, text string) {
	var removed []*Node
	t.mu.Lock()
	if name := n.find(dir, text); name != nil {
		name.gone = true
		if len(n.names) > 1 {
			removed = t.removeName(n, name)
		}
	}
	t.mu.Unlock()
	t.descriptors.Drop(removed...)
}

func (t *Table) removeName(n *Node, name *Name) (removed []*Node) {
	n.names = slices.DeleteFunc(n.names, func(other *Name) bool { return other == name })
	name.parent.children--
	return t.collect(name.parent, nil)
}

// Uncache reports whether the kernel may have held a name of a file, which it now drops.
func (t *Table) Uncache(fid format.FID, dir *Node, text string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byFID(fid)
	if n == nil {
		return false
	}
	name := n.find(dir, text)
	if name == nil || !name.cached {
		return false
	}
	name.cached = false
	return true
}

// PeekName returns the name by which a thread has reached a node, or nil for the root.
func (t *Table) PeekName(n *Node, thread uint32) *Name {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return n.nameOf(thread)
}

// TakeName is PeekName, and uses the thread's lookup up: its next request may come by a name
// that the kernel has cached.
func (t *Table) TakeName(n *Node, thread uint32) *Name {
	t.mu.Lock()
	defer t.mu.Unlock()
	name := n.nameOf(thread)
	if name != nil && name.thread == thread {
		name.thread = 0
	}
	return name
}

// Split returns a name's directory and its text.
func (t *Table) Split(name *Name) (dir *Node, text string) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return name.parent, name.text
}

// FirstLink returns the first name of a node other than the root, and whether it still has that.
func (t *Table) FirstLink(n *Node) (link tree.Link, named bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	first := n.names[0]
	return tree.Link{Parent: first.parent.FID, Name: first.text}, !first.gone
}

// PlaceOf returns where a node is, by the name given if it still has that. It reports whether
// that is only where the file last was.
func (t *Table) PlaceOf(n *Node, name *Name) (place tree.Place, gone bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n.isRoot() {
		return tree.Place{Path: t.top}, false
	}
	if !slices.Contains(n.names, name) {
		name = n.names[0]
	}
	return placeBelow(t.top, name.parent, name.text), name.gone
}

// PlaceIn returns the place of a name in a directory.
func (t *Table) PlaceIn(dir *Node, text string) tree.Place {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return placeBelow(t.top, dir, text)
}

// placeBelow measures the path first, and then fills it in from its end, so that no part is
// allocated twice.
func placeBelow(top string, dir *Node, text string) tree.Place {
	if top == "/" {
		top = ""
	}
	depth := 1
	size := len(top) + 1 + len(text)
	for n := dir; !n.isRoot(); n = n.names[0].parent {
		depth++
		size += 1 + len(n.names[0].text)
	}
	path := make([]byte, size)
	above := make([]format.FID, 0, depth)
	copy(path, top)
	for {
		size -= 1 + len(text)
		path[size] = '/'
		copy(path[size+1:], text)
		above = append(above, dir.FID)
		if dir.isRoot() {
			return tree.Place{Path: string(path), Above: above}
		}
		text = dir.names[0].text
		dir = dir.names[0].parent
	}
}
