package mount

import (
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/tree"
)

// bypassState is what a mount keeps while somebody can change its files around it. The
// kernel then gets nothing new to cache, and is made to forget what it has.
//
// Only active is read by handlers. The rest belongs to the caller of SetBypassed and
// DropStale, which must not run at the same time.
type bypassState struct {
	active atomic.Bool
	// dropsDue counts the calls of DropStale that have yet to drop every cache.
	dropsDue int
	// named are the nodes whose names the kernel may still hold from before.
	named []*node
	// changed has the ctime that each open file had when its pages were last dropped.
	changed map[*node]format.Time
}

// SetBypassed says whether the files can be changed around the mount. While they can,
// DropStale must be called at once and then every few seconds.
func (fs *FS) SetBypassed(bypassed bool) {
	if bypassed == fs.bypass.active.Load() {
		return
	}
	// Pages that were read until now must not be kept by a later open.
	for _, n := range fs.nodes.all() {
		n.doubtful.Store(true)
	}
	if bypassed {
		// A reply that is on its way may still bring a long timeout, so there are two rounds.
		fs.bypass.dropsDue = 2
	} else {
		fs.dropChangedPages()
		fs.bypass.named, fs.bypass.changed = nil, nil
	}
	fs.bypass.active.Store(bypassed)
}

// readsAfresh reports whether a file that is opened now is to do without the page cache.
func (fs *FS) readsAfresh() bool {
	return fs.bypass.active.Load() && kernel.Has(kernel.FUSEDirectMmap)
}

// DropStale makes the kernel forget what may have been changed around the mount. On a
// kernel that cannot expire all names at once, it calls dropUnusedNames. It ignores the
// errors of notifications, which fail only once the mount is gone.
func (fs *FS) DropStale(dropUnusedNames func()) {
	if fs.bypass.dropsDue > 0 {
		fs.bypass.dropsDue--
		if !kernel.Has(kernel.FUSEExpireNames) || fs.device.InvalidateAllEntries() != nil {
			dropUnusedNames()
			fs.bypass.named = fs.nodes.all()
		}
		for _, n := range fs.nodes.all() {
			n.doubtful.Store(true)
			_ = fs.device.InvalidateAttrs(n.id)
		}
	}
	fs.bypass.named = slices.DeleteFunc(fs.bypass.named, fs.dropNameIfMoved)
	fs.dropChangedPages()
}

// dropNameIfMoved reports whether the kernel is rid of a node's name. A name that is
// still true is left alone: dropping it would detach the mounts below it, and can hang
// a server that is killed meanwhile.
func (fs *FS) dropNameIfMoved(n *node) bool {
	if fs.nodes.get(n.id) != n || !n.nameKept.Load() {
		return true
	}
	name := fs.nodes.peekName(n, 0)
	if name == nil {
		return true
	}
	parent, text := fs.nodes.link(name)
	if parent == nil {
		return true
	}
	if fs.Tree.Holds(tree.Link{Parent: parent.fid, Name: text}, n.fid) {
		return false
	}
	_ = fs.device.InvalidateEntry(parent.id, text)
	return true
}

// dropChangedPages is for mappings, and for descriptors that read through the page cache.
// It spares the files that have not changed, as each drop is a moment in which a kill
// could hang the server.
func (fs *FS) dropChangedPages() {
	fs.files.mu.RLock()
	files := slices.Collect(maps.Values(fs.files.open))
	fs.files.mu.RUnlock()
	changed := map[*node]format.Time{}
	for _, f := range files {
		if _, seen := changed[f.node]; seen || f.flags&unix.O_ACCMODE == unix.O_WRONLY {
			continue
		}
		now, err := fs.Tree.Stat(f.node.fid)
		if err != nil {
			continue
		}
		changed[f.node] = now.Changed()
		if now.Changed() != fs.bypass.changed[f.node] {
			_ = fs.device.InvalidateData(f.node.id, 0, 0)
		}
	}
	fs.bypass.changed = changed
}
