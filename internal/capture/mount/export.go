package mount

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxLocateTries bounds the search for a file that keeps being renamed.
const maxLocateTries = 16

// exports finds the nodes of file handles, such as an NFS client keeps.
//
// To open a handle, the kernel looks up "." in the handle's node, and ".." to connect a
// directory to the tree. It sends these names for no other purpose, and they need no rights.
type exports struct {
	log     *changelog.Log
	tree    *tree.Tree
	table   *nodes.Table
	device  *fusedev.Device
	running context.Context // ends with the serving

	// used says that someone has opened a file handle.
	used atomic.Bool
	// scanning is held while the tree is searched for the name of a handle's file.
	scanning sync.Mutex
}

func isHandleLookup(text string) bool { return text == "." || text == ".." }

// hold returns the node that such a lookup asks for, with one more lookup.
func (e *exports) hold(id uint64, text string) (*nodes.Node, error) {
	var n *nodes.Node
	switch {
	case isReserved(id):
		n = e.table.HoldID(fuse.FUSE_ROOT_ID)
	case text == "..":
		n = e.table.HoldParent(id)
	default:
		n = e.table.HoldID(id)
		if n == nil {
			return e.holdForgotten(id)
		}
	}
	if n == nil {
		return nil, syscall.ESTALE
	}
	return n, nil
}

// holdForgotten makes a new node for a file that the kernel had forgotten. Entries need its
// name, and finding one also proves that the file is in the volume.
func (e *exports) holdForgotten(id uint64) (*nodes.Node, error) {
	fid, err := nodes.FIDOf(e.tree, id)
	if err != nil {
		return nil, err
	}
	for range maxLocateTries {
		f, places, err := e.locate(fid)
		if err != nil {
			return nil, err
		}
		if n := e.holdAt(&f, places[0].Link()); n != nil {
			return n, nil
		}
	}
	return nil, syscall.EAGAIN
}

// locate finds a name of a file. If none is known that takes a scan of the tree, which
// leaves hints for every file, so those who have waited for it need none of their own.
func (e *exports) locate(fid format.FID) (tree.File, []tree.Place, error) {
	f, places, err := e.tree.Locate(context.Background(), fid, tree.Known)
	hasSomeName := f.FID == fid && f.Nlink > 0 && !f.IsDir()
	if !errors.Is(err, syscall.ENOENT) || !hasSomeName {
		return f, places, err
	}
	e.device.Blocking()
	e.scanning.Lock()
	defer e.scanning.Unlock()
	f, places, err = e.tree.Locate(e.running, fid, tree.OneName)
	if err != nil && e.running.Err() != nil {
		err = syscall.EINTR // That makes a successor take the request up.
	}
	return f, places, err
}

// holdAt returns a file's node, with a lookup, or nil if the file has lost this name.
func (e *exports) holdAt(f *tree.File, link tree.Link) *nodes.Node {
	if link.Parent.IsZero() { // The top directory has an id of its own.
		return e.table.HoldID(fuse.FUSE_ROOT_ID)
	}
	e.log.BeginOperation()
	defer e.log.EndOperation()
	dir := e.table.HoldDir(e.tree, link.Parent)
	if dir == nil {
		return nil
	}
	defer e.table.Release(dir, 1)
	n, _ := e.table.Hold(dir, link.Name, f, 0)
	// From here on a rename finds the node, and one that came earlier shows now.
	n.Mu.Lock()
	named := e.tree.Holds(link, f.FID)
	n.Mu.Unlock()
	if !named {
		e.table.Release(n, 1)
		return nil
	}
	return n
}

// keepName spares a later handle the scan, by noting the name of a file that the kernel
// is about to forget.
func (e *exports) keepName(n *nodes.Node) {
	if n.IsDir() || !e.used.Load() {
		return
	}
	if link, named := e.table.FirstLink(n); named {
		e.tree.Hints.Add(n.FID, link)
	}
}
