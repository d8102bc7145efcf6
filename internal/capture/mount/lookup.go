package mount

import (
	"errors"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

func (w *worker) Lookup(_ <-chan struct{}, h *fuse.InHeader, text string, out *fuse.EntryOut) fuse.Status {
	if isHandleLookup(text) {
		return status(w.lookupByHandle(h.NodeId, text, out))
	}
	if h.NodeId == reservedDirID {
		return w.lookupReserved(text, out)
	}
	waited, err := w.awaitName(h, text)
	if err != nil {
		return status(err)
	}
	return status(w.withFor(h.Caller, h.NodeId, func(dir *node, fd int) error {
		var f tree.File
		err := w.checked(h.Caller, func() (err error) {
			f, err = w.Tree.StatAt(fd, text)
			return err
		})
		if err == nil && w.Audit {
			err = w.checkSpecial(h.Caller, fd, text, &f)
		}
		if err == nil && dir.parked.Load() {
			err = syscall.ENOENT
		}
		missing := errors.Is(err, syscall.ENOENT)
		switch {
		case (err == nil || missing) && w.Tree.Reserved(dir.fid, text):
			w.describeReserved(reservedDirID, out)
			return nil
		case missing && !w.Audit && !w.Exposed: // Node 0 lets the kernel remember that.
			out.SetEntryTimeout(w.cacheTime())
			return nil
		case missing:
			return err
		case err != nil:
			return w.refuseLookup(h.Caller, dir, fd, text, err)
		case f.FID == w.State: // By another spelling, in a directory that ignores case.
			return syscall.EPERM
		}
		n, err := w.enter(dir, fd, text, &f, w.user(&f, h.Pid))
		if err == nil {
			w.describeEntry(n, &f, out)
			if w.Replica {
				waited.note(n, h.Pid)
			}
		}
		return err
	}))
}

// user returns the thread that is about to use a file by the name that it looks up: 0 if
// it only takes a look, and may go on with a name that needs no lookup.
func (fs *FS) user(f *tree.File, thread uint32) uint32 {
	if f.Nlink < 2 || f.IsDir() {
		return thread
	}
	if n := fs.nodes.known(f.FID); n != nil && n.nameKept.Load() && process.InSyscall(thread).Kind == process.CallStat {
		return 0
	}
	return thread
}

// enter counts a lookup of a file that was found under a name.
func (fs *FS) enter(dir *node, fd int, text string, f *tree.File, thread uint32) (*node, error) {
	n, named := fs.nodes.hold(dir, text, f, thread)
	if n.linked.Load() {
		fs.Tree.Hints.Add(n.fid, tree.Link{Parent: dir.fid, Name: text})
	}
	if named {
		return n, nil
	}
	// The kernel checks a cached name without locking its directory, so a rename
	// may have come between. That holds the node until it has updated the names.
	n.mu.Lock()
	defer n.mu.Unlock()
	if fid, err := fs.Tree.FIDAt(fd, text); err != nil || fid != n.fid {
		return n, nil
	}
	dead, ok := fs.nodes.rename(n, nil, "", dir, text)
	if fs.fds.drop(dead...); !ok {
		fs.forget(n, 1)
		return nil, syscall.ELOOP
	}
	fs.nodes.hold(dir, text, f, thread)
	fs.forget(n, 1)
	return n, nil
}

func (fs *FS) describeNode(n *node, f *tree.File, out *fuse.EntryOut) {
	out.NodeId, out.Generation = n.id, uint64(n.generation)
	describeAttr(n, &f.Stat_t, &out.Attr)
	out.SetAttrTimeout(fs.attrTime(n))
}

// describeEntry is describeNode for a reply that also gives the node a name.
func (fs *FS) describeEntry(n *node, f *tree.File, out *fuse.EntryOut) {
	fs.describeNode(n, f, out)
	// Only a lookup tells by which of several names a file is reached.
	if !fs.Audit && !n.linked.Load() {
		out.SetEntryTimeout(fs.cacheTime())
		n.nameKept.Store(true)
	}
}

func describeAttr(n *node, st *unix.Stat_t, attr *fuse.Attr) {
	attr.FromStat((*syscall.Stat_t)(unsafe.Pointer(st)))
	attr.Nlink = n.links(attr.Nlink)
}

func (w *worker) Forget(id, lookups uint64) {
	if n := w.nodes.get(id); n != nil {
		w.keepName(n)
		w.forget(n, lookups)
	}
}

func (fs *FS) forget(n *node, lookups uint64) { fs.fds.drop(fs.nodes.release(n, lookups)...) }

func (w *worker) Readlink(_ <-chan struct{}, h *fuse.InHeader) (target []byte, code fuse.Status) {
	if h.NodeId == feedLinkID {
		return []byte(w.FeedDir), fuse.OK
	}
	code = status(w.with(h.NodeId, func(n *node, fd int) error {
		if err := w.checkSticky(h.Caller, n, fd); err != nil {
			return err
		}
		w.beforeRead(n, nil, fd, 0)
		size, err := unix.Readlinkat(fd, "", w.scratch)
		target = w.scratch[:max(size, 0)]
		return err
	}))
	return target, code
}

func (w *worker) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var st syscall.Statfs_t
	err := syscall.Fstatfs(w.Tree.FD(), &st)
	out.FromStatfsT(&st)
	return status(err)
}
