package mount

// To open a file handle, the kernel looks up "." in the handle's node, and ".." to connect a
// directory to the tree. It sends these names for no other purpose, and they need no rights.

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// reviveTries bounds the chase after a file that keeps being renamed.
const reviveTries = 16

func isHandleLookup(text string) bool { return text == "." || text == ".." }

func (w *worker) lookupByHandle(id uint64, text string, out *fuse.EntryOut) error {
	w.usedByHandle.Store(true)
	var n *node
	var err error
	switch {
	case isReserved(id) && text == ".":
		w.describeReserved(id, out)
		return nil
	case isReserved(id):
		n = w.nodes.holdID(fuse.FUSE_ROOT_ID)
	case text == "..":
		n = w.nodes.holdParent(id)
	default:
		if n = w.nodes.holdID(id); n == nil {
			n, err = w.revive(id)
		}
	}
	if n == nil {
		return staleIfGone(err)
	}
	err = w.with(n.id, func(n *node, fd int) error {
		f := tree.File{FID: n.fid}
		if err := unix.Fstat(fd, &f.Stat_t); err != nil {
			return err
		}
		if n.links(uint32(f.Nlink)) == 0 || (text == "." && n.id != id) {
			return syscall.ESTALE
		}
		w.describeNode(n, &f, out)
		return nil
	})
	if err != nil {
		w.forget(n, 1)
		return staleIfGone(err)
	}
	return nil
}

func staleIfGone(err error) error {
	if err == nil || tree.IsGone(err) {
		return syscall.ESTALE
	}
	return err
}

// revive returns the node, with a lookup, of a file that the kernel had forgotten. Entries
// need its name, and finding one also proves that the file is in the volume.
func (fs *FS) revive(id uint64) (*node, error) {
	fid, err := fidOfID(fs.Tree, id)
	if err != nil {
		return nil, err
	}
	for range reviveTries {
		f, places, err := fs.locate(fid)
		if err != nil {
			return nil, err
		}
		if n := fs.holdAt(&f, places[0].Link()); n != nil {
			return n, nil
		}
	}
	return nil, syscall.EAGAIN
}

// locate finds a name of a file. If none is known that takes a scan of the tree, which
// leaves hints for every file, so those who have waited for it need none of their own.
func (fs *FS) locate(fid format.FID) (tree.File, []tree.Place, error) {
	f, places, err := fs.Tree.Locate(context.Background(), fid, tree.Known)
	if !errors.Is(err, syscall.ENOENT) || f.FID != fid || f.Nlink == 0 || f.IsDir() {
		return f, places, err
	}
	fs.device.Blocking()
	fs.scanning.Lock()
	defer fs.scanning.Unlock()
	f, places, err = fs.Tree.Locate(fs.running, fid, tree.OneName)
	if err != nil && fs.running.Err() != nil { // That makes a successor take the request up.
		err = syscall.EINTR
	}
	return f, places, err
}

// holdAt returns a file's node, with a lookup, or nil if the file has lost this name.
func (fs *FS) holdAt(f *tree.File, link tree.Link) *node {
	if link.Parent.IsZero() { // The top directory has an id of its own.
		return fs.nodes.holdID(fuse.FUSE_ROOT_ID)
	}
	fs.Log.BeginOperation()
	defer fs.Log.EndOperation()
	dir := fs.holdDir(link.Parent)
	if dir == nil {
		return nil
	}
	defer fs.forget(dir, 1)
	n, _ := fs.nodes.hold(dir, link.Name, f, 0)
	// From here on a rename finds the node, and one that came earlier shows now.
	n.mu.Lock()
	named := fs.Tree.Holds(link, f.FID)
	n.mu.Unlock()
	if !named {
		fs.forget(n, 1)
		return nil
	}
	return n
}

// keepName spares a later handle the scan, by noting the name of a file that the kernel
// is about to forget.
func (fs *FS) keepName(n *node) {
	if n.kind == unix.S_IFDIR || !fs.usedByHandle.Load() {
		return
	}
	if link, named := fs.nodes.firstLink(n); named {
		fs.Tree.Hints.Add(n.fid, link)
	}
}

func (t *table) firstLink(n *node) (link tree.Link, named bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	first := n.names[0]
	return tree.Link{Parent: first.parent.fid, Name: first.text}, !first.gone
}

// holdID returns a node with one more lookup, or nil if there is none.
func (t *table) holdID(id uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n != nil {
		n.lookups++
	}
	return n
}

// holdParent is holdID for the directory that a node is in. The root is in itself.
func (t *table) holdParent(id uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil {
		return nil
	}
	if len(n.names) > 0 {
		n = n.names[0].parent
	}
	n.lookups++
	return n
}
