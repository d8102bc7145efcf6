package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

// masterWaiter holds a replica's opens back until the master's changes to their files have
// arrived, and asks the master for the sizes of files that are being written there. On any
// other volume it does nothing.
type masterWaiter struct {
	replica bool
	peers   capture.Peers
	tree    *tree.Tree
	table   *nodes.Table
	device  *fusedev.Device
}

// lookupWait says whether a lookup has waited for the master.
type lookupWait int

const (
	notWaited lookupWait = iota
	waited
	// waitedOnStalePath says that the directory has moved meanwhile, so the caller's path may
	// lead elsewhere now.
	waitedOnStalePath
)

// awaitName holds an open back in its lookup, as a batch may give the name to another file.
//
// ESTALE makes the kernel walk the path again, but from a lookup that revalidates a name it
// only brings a second lookup. So it is left to the open, where there will be one.
func (m *masterWaiter) awaitName(h *fuse.InHeader, text string) (lookupWait, error) {
	if !m.replica {
		return notWaited, nil
	}
	dir := m.table.Get(h.NodeId)
	if dir == nil || !m.peers.Following() {
		return notWaited, nil
	}
	link := tree.Link{Parent: dir.FID, Name: text}
	f, err := m.tree.StatLink(link)
	exists := err == nil // If not, the master may have it.
	if takeStalePath(dir, h.Pid) && !exists {
		return notWaited, syscall.ESTALE
	}
	if f.IsDir() || m.tree.Reserved(dir.FID, text) || !mayBeOpening(h.Pid, exists) {
		return notWaited, nil
	}
	if moved := m.await(dir, link, f.FID); !moved {
		return waited, nil
	}
	if now, err := m.tree.StatLink(link); err == nil && now.Mode&unix.S_IFMT == unix.S_IFREG {
		return waitedOnStalePath, nil
	}
	if exists {
		dir.StalePathOf.Store(h.Pid)
	}
	return waitedOnStalePath, syscall.ESTALE
}

// await waits for the changes to a name, and reports whether they have moved its directory.
func (m *masterWaiter) await(dir *nodes.Node, link tree.Link, fid format.FID) (moved bool) {
	m.device.Blocking()
	path := m.table.PlaceIn(dir, link.Name).Path
	parked := dir.Parked.Load()
	m.peers.Await(fid, link)
	return dir.Parked.Load() != parked || m.table.PlaceIn(dir, link.Name).Path != path
}

// mayBeOpening takes an unknown system call, such as an exec, for an open.
func mayBeOpening(thread uint32, nameExists bool) bool {
	call := process.InSyscall(thread)
	// With O_PATH nothing is read, so like a stat it must not set off a batch for a file that is here.
	if call.Kind == process.CallOpen && call.Flags&unix.O_PATH != 0 && nameExists {
		return false
	}
	return call.Kind == process.CallOpen || call.Kind == process.CallUnknown
}

// takeStalePath reports, once, that a thread has come to a node by a path that has changed.
func takeStalePath(n *nodes.Node, thread uint32) bool {
	return thread != 0 && n.StalePathOf.CompareAndSwap(thread, 0)
}

// noteLookup tells the open or the stat that follows a lookup how that has waited.
func (m *masterWaiter) noteLookup(n *nodes.Node, thread uint32, wait lookupWait) {
	if !m.replica {
		return
	}
	switch wait {
	case notWaited:
		n.LookedUpBy.Store(thread)
	case waited:
		n.AwaitedBy.Store(thread)
	case waitedOnStalePath:
		n.StalePathOf.Store(thread)
	}
}

// awaitFile holds an open back, unless its lookup has waited already.
func (m *masterWaiter) awaitFile(h *fuse.InHeader) error {
	if !m.replica {
		return nil
	}
	n := m.table.Get(h.NodeId)
	if n == nil {
		return nil
	}
	if takeStalePath(n, h.Pid) {
		return syscall.ESTALE
	}
	n.LookedUpBy.CompareAndSwap(h.Pid, 0)
	hasWaited := n.AwaitedBy.CompareAndSwap(h.Pid, 0)
	if !hasWaited && m.peers.Following() {
		m.device.Blocking()
		m.peers.Await(n.FID, tree.Link{})
	}
	return nil
}

// freshenSize asks the master about a file that is being written there. An fstat
// gets the size that reads will find, or cp and mmap would pad the file with zeros. It
// comes with no handle, but unlike a stat also with no lookup.
func (m *masterWaiter) freshenSize(h *fuse.InHeader, size *uint64) {
	if !m.replica {
		return
	}
	n := m.table.Get(h.NodeId)
	if n == nil || n.Kind != unix.S_IFREG {
		return
	}
	byPath := n.LookedUpBy.CompareAndSwap(h.Pid, 0) || n.Opens.Load() == 0
	if !byPath || !m.peers.Stale(n.FID) {
		return
	}
	m.device.Blocking()
	if now, known := m.peers.Size(n.FID); known {
		*size = uint64(now)
	}
}
