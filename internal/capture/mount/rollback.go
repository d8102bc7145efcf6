package mount

import (
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// WriteMappings makes the kernel write out what users have changed through shared
// mappings, which it may otherwise hold back for half a minute.
func (fs *FS) WriteMappings() {
	fs.files.mu.RLock()
	files := slices.Collect(maps.Values(fs.files.open))
	fs.files.mu.RUnlock()
	for _, f := range files {
		if f.flags&unix.O_ACCMODE == unix.O_RDWR {
			_ = fs.device.InvalidateData(f.node.id, 0, 0) // It fails only once the mount is gone.
		}
	}
}

// behindTheBack keeps the nodes in step with changes that do not come from the
// kernel, and collects what the kernel has to forget.
type behindTheBack struct {
	*FS
	names map[tree.Link]struct{}
	files map[format.FID]struct{}
}

// ForRollback returns what one rollback tells of its changes.
func (fs *FS) ForRollback() undo.Mount { return fs.behindTheBack() }

func (fs *FS) behindTheBack() *behindTheBack {
	return &behindTheBack{fs, map[tree.Link]struct{}{}, map[format.FID]struct{}{}}
}

func (b *behindTheBack) Changed(fid format.FID) { b.files[fid] = struct{}{} }

func (b *behindTheBack) Moved(f *tree.File, from, to tree.Link) {
	b.moves.Add(1)
	b.undone.Add(1)
	for _, link := range []tree.Link{from, to} {
		b.names[link] = struct{}{}
		b.Changed(link.Parent)
	}
	if b.Changed(f.FID); !f.IsDir() && !to.Parent.IsZero() {
		b.Tree.Hints.Add(f.FID, to)
	}
	n := b.nodes.holdKnown(f.FID)
	if n == nil {
		return
	}
	defer b.forget(n, 1)
	source := b.nodes.known(from.Parent)
	switch {
	case to.Parent.IsZero():
		n.parked.Store(f.IsDir() || f.Nlink == 1)
		b.fds.drop(b.nodes.unlink(n, source, from.Name)...)
		return
	case from.Parent.IsZero() && f.IsDir():
		b.nodes.disown(n) // The kernel holds it for dead, and must get a new one.
		return
	case from.Parent.IsZero() && !n.parked.Swap(false):
		n.linked.Store(true)
	}
	if target := b.holdDir(to.Parent); target != nil {
		dead, _ := b.nodes.rename(n, source, from.Name, target, to.Name)
		b.fds.drop(dead...)
		b.forget(target, 1)
	}
}

// holdDir returns a directory's node, with a lookup, or nil if it has left the tree.
func (fs *FS) holdDir(fid format.FID) *node {
	if n := fs.nodes.holdKnown(fid); n != nil {
		return n
	}
	link, err := fs.Tree.LinkOfDir(fid)
	if err != nil {
		return nil
	}
	parent := fs.holdDir(link.Parent)
	if parent == nil {
		return nil
	}
	defer fs.forget(parent, 1)
	n, _ := fs.nodes.hold(parent, link.Name, &tree.File{FID: fid, Stat_t: unix.Stat_t{Mode: unix.S_IFDIR, Nlink: 2}}, 0)
	return n
}

// Refresh ignores errors, which come only once the mount is gone.
func (b *behindTheBack) Refresh() {
	for link := range b.names {
		if dir := b.nodes.known(link.Parent); dir != nil {
			_ = b.device.InvalidateEntry(dir.id, link.Name)
		}
	}
	for fid := range b.files {
		if n := b.nodes.known(fid); n != nil {
			_ = b.device.InvalidateData(n.id, 0, 0)
		}
	}
}

func (t *table) known(fid format.FID) *node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byFID(fid)
}

func (t *table) holdKnown(fid format.FID) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byFID(fid)
	if n != nil {
		n.lookups++
	}
	return n
}

// disown leaves a node to those who hold it, so that the next lookup makes another.
func (t *table) disown(n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unlist(n)
}
