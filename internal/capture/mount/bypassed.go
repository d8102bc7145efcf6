package mount

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/tree"
)

// bypassState makes the kernel forget what it has cached, while somebody can change the files
// around the mount. It ignores the errors of notifications, which fail only once the mount is gone.
//
// It belongs to the caller of SetBypassed and DropStale, which must not run at the same time.
type bypassState struct {
	device *fusedev.Device
	tree   *tree.Tree
	table  *nodes.Table
	files  *openFiles
	cache  *kernelCache

	// dropsDue counts the calls of DropStale that have yet to drop every cache.
	dropsDue int
	// named are the nodes whose names the kernel may still hold from before.
	named []*nodes.Node
	// changed has the ctime that each open file had when its pages were last dropped.
	changed map[*nodes.Node]format.Time
}

// SetBypassed says whether the files can be changed around the mount. While they can,
// DropStale must be called at once and then every few seconds.
func (fs *FS) SetBypassed(bypassed bool) { fs.bypass.set(bypassed) }

// DropStale makes the kernel forget what may have been changed around the mount. On a
// kernel that cannot expire all names at once, it calls dropUnusedNames.
func (fs *FS) DropStale(dropUnusedNames func()) { fs.bypass.dropStale(dropUnusedNames) }

func (b *bypassState) set(bypassed bool) {
	if bypassed == b.cache.bypassed.Load() {
		return
	}
	// Pages that were read until now must not be kept by a later open.
	for _, n := range b.table.All() {
		n.StalePages.Store(true)
	}
	if bypassed {
		// A reply that is on its way may still bring a long timeout, so there are two rounds.
		b.dropsDue = 2
	} else {
		b.dropChangedPages()
		b.named = nil
		b.changed = nil
	}
	b.cache.bypassed.Store(bypassed)
}

func (b *bypassState) dropStale(dropUnusedNames func()) {
	if b.dropsDue > 0 {
		b.dropsDue--
		if !expireAllNames(b.device) {
			dropUnusedNames()
			b.named = b.table.All()
		}
		for _, n := range b.table.All() {
			n.StalePages.Store(true)
			b.cache.dropAttrs(n)
		}
	}
	b.named = slices.DeleteFunc(b.named, b.dropNameIfMoved)
	b.dropChangedPages()
}

// dropNameIfMoved reports whether the kernel is rid of a node's name. A name that is
// still true is left alone: dropping it would detach the mounts below it, and can hang
// a server that is killed meanwhile.
func (b *bypassState) dropNameIfMoved(n *nodes.Node) bool {
	if b.table.Get(n.ID) != n || !n.NameCached.Load() {
		return true
	}
	name := b.table.PeekName(n, 0)
	if name == nil {
		return true
	}
	dir, text := b.table.Split(name)
	if b.tree.Holds(tree.Link{Parent: dir.FID, Name: text}, n.FID) {
		return false
	}
	_ = b.device.InvalidateEntry(dir.ID, text)
	return true
}

// dropChangedPages is for mappings, and for descriptors that read through the page cache.
// It spares the files that have not changed, as each drop is a moment in which a kill
// could hang the server.
func (b *bypassState) dropChangedPages() {
	changed := map[*nodes.Node]format.Time{}
	for _, f := range b.files.handles.All() {
		if _, seen := changed[f.Node]; seen || f.IsWriteOnly() {
			continue
		}
		now, err := b.tree.Stat(f.Node.FID)
		if err != nil {
			continue
		}
		changed[f.Node] = now.Changed()
		if now.Changed() != b.changed[f.Node] {
			_ = b.device.InvalidateData(f.Node.ID, 0, 0)
		}
	}
	b.changed = changed
}
