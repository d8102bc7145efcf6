package mount

import (
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// Term numbers an unbroken time in which this volume held a permit. It is 0 outside of one.
type Term uint64

// Peers is what a mount asks about the volumes that share its files.
type Peers interface {
	// Guarding reports whether any change may be refused. It turns true only while the
	// log's Gate is held exclusively.
	Guarding() bool
	// MayName gives EROFS unless a name may pass from one file to another. Either may be zero.
	MayName(place tree.Place, files ...format.FID) error
	// MayChange gives EROFS unless a file may be changed.
	MayChange(fid format.FID, place tree.Place, linked bool) (Term, error)
	// Term returns the latest term, whether or not that has ended.
	Term() Term

	// Following reports whether a master can be asked now. The calls below wait for it.
	Following() bool
	// Await returns once the changes to a file, or to a name, have arrived. Either may be zero.
	Await(fid format.FID, link tree.Link)
	// Stale reports whether Size may know better than the file.
	Stale(fid format.FID) bool
	Size(fid format.FID) (size int64, known bool)
}

var errLapsed = format.Errorf(syscall.EIO, "the permit under which the file was opened has ended")

// The functions named may... need the Gate.

// mayName records a refusal.
func (fs *FS) mayName(t format.Type, c fuse.Caller, e end) error {
	if !fs.Peers.Guarding() {
		return nil
	}
	var had, gets format.FID
	if e.child != nil {
		had = e.child.FID
	}
	if e.heir != nil {
		gets = e.heir.FID
	}
	if err := fs.Peers.MayName(fs.nodes.placeIn(fs.Tree.Dir, e.dir, e.text), had, gets); err != nil {
		return fs.refuse(fs.eventIn(t, c, e.dir, e.text), 0, err)
	}
	return nil
}

func (fs *FS) mayChange(n *node, nm *name) (Term, error) {
	if !fs.Peers.Guarding() {
		return 0, nil
	}
	place, _ := fs.nodes.placeOf(fs.Tree.Dir, n, nm)
	return fs.Peers.MayChange(n.fid, place, n.linked.Load())
}

func (fs *FS) mayWrite(f *file) error {
	term, err := fs.mayChange(f.node, f.name)
	if term != f.term && fs.Peers.Guarding() {
		return errLapsed
	}
	return err
}

// atimeFlag keeps a replica's readers from moving the times that the master has sent.
func (fs *FS) atimeFlag() int {
	if fs.Replica && !fs.Audit && fs.Peers.Guarding() { // With Audit only owners could open.
		return unix.O_NOATIME
	}
	return 0
}

// enterCurtain waits while a batch is applied. If it succeeds, leaveCurtain must follow.
func (w *worker) enterCurtain() error {
	if w.depth++; w.depth == 1 && !w.curtain.TryRLock() {
		w.device.Blocking()
		w.curtain.RLock()
	}
	if w.Replica && w.Undo.Torn() {
		w.leaveCurtain()
		return syscall.EIO
	}
	return nil
}

func (w *worker) leaveCurtain() {
	if w.depth--; w.depth == 0 {
		w.curtain.RUnlock()
	}
}

// BehindCurtain lets a peer's batch change the tree, so that users see all of it or none.
func (fs *FS) BehindCurtain(change func(undo.Mount) error) error {
	b := fs.behindTheBack()
	fs.curtain.Lock()
	defer fs.curtain.Unlock()
	err := change(b)
	// What takes no lock in the kernel is done before anyone goes on.
	if fs.Replica || len(b.names) == 0 || (kernel.Has(kernel.FUSEExpireNames) && fs.device.InvalidateAllEntries() == nil) {
		clear(b.names)
	}
	for fid := range b.files {
		n := fs.nodes.known(fid)
		if n != nil {
			n.doubtful.Store(true)
			_ = fs.device.InvalidateAttrs(n.id) // It fails only once the mount is gone.
		}
		if n == nil || n.kind != unix.S_IFREG {
			delete(b.files, fid)
		}
	}
	done := make(chan struct{})
	earlier := fs.refreshed.Swap(&done)
	go func() { // It may wait for a request that waits for the next batch.
		defer close(done)
		if b.Refresh(); earlier != nil {
			<-*earlier
		}
	}()
	return err
}

// AwaitRefresh returns once the kernel holds no page from before the last batch. Until
// then it could write one back over that. No lock may be held.
func (fs *FS) AwaitRefresh() {
	if done := fs.refreshed.Load(); done != nil {
		<-*done
	}
}

// MayBeMapped reports whether the kernel could hold changes to a file that it has not sent.
func (fs *FS) MayBeMapped(fid format.FID) bool {
	n := fs.nodes.known(fid)
	if n == nil {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.ContainsFunc(n.writers, func(f *file) bool { return f.flags&unix.O_ACCMODE == unix.O_RDWR })
}

// awaited is how a lookup has waited for the master.
type awaited int

const (
	notAwaited awaited = iota
	inPlace
	// astray says that the directory has moved meanwhile, so the path may lead elsewhere now.
	astray
)

// awaitName holds an open back in its lookup, as a batch may give the name to another file.
//
// ESTALE makes the kernel walk the path again, but from a lookup that revalidates a name it
// only brings a second lookup. So it is left to the open, where there will be one.
func (w *worker) awaitName(h *fuse.InHeader, text string) (awaited, error) {
	dir := w.nodes.get(h.NodeId)
	if !w.Replica || dir == nil || !w.Peers.Following() {
		return notAwaited, nil
	}
	link := tree.Link{Parent: dir.fid, Name: text}
	f, missing := w.Tree.StatLink(link) // The master may have it.
	if h.Pid != 0 && dir.misled.CompareAndSwap(h.Pid, 0) && missing != nil {
		return notAwaited, syscall.ESTALE
	}
	if f.IsDir() || w.Tree.Reserved(dir.fid, text) {
		return notAwaited, nil
	}
	if kind := process.InSyscall(h.Pid).Kind; kind != process.CallOpen && kind != process.CallUnknown { // Such as an exec.
		return notAwaited, nil
	}
	w.device.Blocking()
	path, parked := w.nodes.placeIn(w.Tree.Dir, dir, text).Path, dir.parked.Load()
	if w.Peers.Await(f.FID, link); dir.parked.Load() == parked && w.nodes.placeIn(w.Tree.Dir, dir, text).Path == path {
		return inPlace, nil
	}
	if now, err := w.Tree.StatLink(link); err == nil && now.Mode&unix.S_IFMT == unix.S_IFREG {
		return astray, nil
	}
	if missing == nil {
		dir.misled.Store(h.Pid)
	}
	return astray, syscall.ESTALE
}

// note tells the open or the stat that follows a lookup how that has waited.
func (a awaited) note(n *node, pid uint32) {
	switch a {
	case notAwaited:
		n.lookedUpBy.Store(pid)
	case inPlace:
		n.awaitedBy.Store(pid)
	case astray:
		n.misled.Store(pid)
	}
}

func (w *worker) awaitFile(h *fuse.InHeader) error {
	if !w.Replica {
		return nil
	}
	n := w.nodes.get(h.NodeId)
	if n == nil {
		return nil
	}
	if h.Pid != 0 && n.misled.CompareAndSwap(h.Pid, 0) {
		return syscall.ESTALE
	}
	if n.lookedUpBy.CompareAndSwap(h.Pid, 0); !n.awaitedBy.CompareAndSwap(h.Pid, 0) && w.Peers.Following() {
		w.device.Blocking()
		w.Peers.Await(n.fid, tree.Link{})
	}
	return nil
}

// freshenSize asks the master about a file that is being written there. An fstat
// gets the size that reads will find, or cp and mmap would pad the file with zeros. It
// comes with no handle, but unlike a stat also with no lookup.
func (w *worker) freshenSize(h *fuse.InHeader, size *uint64) {
	if !w.Replica {
		return
	}
	n := w.nodes.get(h.NodeId)
	if n != nil && n.kind == unix.S_IFREG && (n.lookedUpBy.CompareAndSwap(h.Pid, 0) || n.opens.Load() == 0) && w.Peers.Stale(n.fid) {
		w.device.Blocking()
		if now, known := w.Peers.Size(n.fid); known {
			*size = uint64(now)
		}
	}
}
