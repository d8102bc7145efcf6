package mount

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// externalChanges follows one rollback, batch or move, whose changes do not come from the
// kernel. It keeps the nodes in step with them, and collects what the kernel has to forget.
//
// It ignores the errors of notifications, which fail only once the mount is gone.
type externalChanges struct {
	device  *fusedev.Device
	tree    *tree.Tree
	table   *nodes.Table
	writes  *writeTracker
	undo    *undoHooks
	replica bool

	names map[tree.Link]struct{}
	files map[format.FID]struct{}
}

// ForRollback returns what one rollback tells of its changes.
func (fs *FS) ForRollback() restore.Mount { return fs.newExternalChanges() }

func (fs *FS) newExternalChanges() *externalChanges {
	return &externalChanges{
		device:  fs.device,
		tree:    fs.cfg.Tree,
		table:   fs.table,
		writes:  fs.writes,
		undo:    fs.undo,
		replica: fs.cfg.Replica,
		names:   map[tree.Link]struct{}{},
		files:   map[format.FID]struct{}{},
	}
}

func (x *externalChanges) Changed(fid format.FID) { x.files[fid] = struct{}{} }

func (x *externalChanges) Moved(f *tree.File, from, to tree.Link) {
	x.writes.expireAllIntents()
	x.undo.externalNames.Add(1)
	for _, link := range []tree.Link{from, to} {
		x.names[link] = struct{}{}
		x.Changed(link.Parent)
	}
	x.Changed(f.FID)
	if !f.IsDir() && !to.Parent.IsZero() {
		x.tree.Hints.Add(f.FID, to)
	}
	if n := x.table.HoldFID(f.FID); n != nil {
		defer x.table.Release(n, 1)
		x.moveNode(n, f, from, to)
	}
}

func (x *externalChanges) moveNode(n *nodes.Node, f *tree.File, from, to tree.Link) {
	oldDir := x.table.Find(from.Parent)
	if to.Parent.IsZero() {
		n.Parked.Store(f.IsDir() || f.Nlink == 1)
		x.table.Unlink(n, oldDir, from.Name)
		return
	}
	if from.Parent.IsZero() {
		if f.IsDir() {
			x.table.Disown(n) // The kernel holds it for dead, and must get a new one.
			return
		}
		if wasParked := n.Parked.Swap(false); !wasParked {
			n.Linked.Store(true)
		}
	}
	if dir := x.table.HoldDir(x.tree, to.Parent); dir != nil {
		x.table.Rename(n, oldDir, from.Name, dir, to.Name)
		x.table.Release(dir, 1)
	}
}

// refreshWithoutWaiting does the part of Refresh that takes no lock in the kernel, and so can
// be done while requests are held off.
func (x *externalChanges) refreshWithoutWaiting() {
	namesCached := !x.replica && len(x.names) > 0
	if !namesCached || expireAllNames(x.device) {
		clear(x.names)
	}
	for fid := range x.files {
		n := x.table.Find(fid)
		if n != nil {
			n.StalePages.Store(true)
			_ = x.device.InvalidateAttrs(n.ID)
		}
		if n == nil || n.Kind != unix.S_IFREG {
			delete(x.files, fid)
		}
	}
}

func (x *externalChanges) Refresh() {
	for link := range x.names {
		if dir := x.table.Find(link.Parent); dir != nil {
			_ = x.device.InvalidateEntry(dir.ID, link.Name)
		}
	}
	for fid := range x.files {
		if n := x.table.Find(fid); n != nil {
			_ = x.device.InvalidateData(n.ID, 0, 0)
		}
	}
}
