package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

// lookupOps handles the requests by which the kernel walks paths, and forgets what it has found.
type lookupOps struct {
	req      *request
	tree     *tree.Tree
	state    format.FID // the state directory
	table    *nodes.Table
	cache    *kernelCache
	undo     *undoHooks
	master   *masterWaiter
	exports  *exports
	refusals *lookupRefusals
	reserved *reservedDir
}

func (o *lookupOps) lookup(h *fuse.InHeader, text string, out *fuse.EntryOut) error {
	if isHandleLookup(text) {
		err := o.lookupHandle(h.NodeId, text, out)
		if tree.IsGone(err) {
			return syscall.ESTALE
		}
		return err
	}
	if h.NodeId == reservedDirID {
		return o.reserved.lookup(text, out)
	}
	wait, err := o.master.awaitName(h, text)
	if err != nil {
		return err
	}
	return o.req.withFor(h.Caller, h.NodeId, func(dir *nodes.Node, dirFD int) error {
		f, err := o.statFor(h.Caller, dir, dirFD, text)
		missing := errors.Is(err, syscall.ENOENT)
		switch {
		case err != nil && !missing:
			return o.refusals.refuse(h.Caller, dir, dirFD, text, err)
		case o.tree.Reserved(dir.FID, text):
			o.reserved.replyEntry(reservedDirID, out)
			return nil
		case missing && o.cache.keepsMissingNames():
			out.SetEntryTimeout(o.cache.timeout()) // A reply with node 0 says that the name is free.
			return nil
		case missing:
			return err
		case f.FID == o.state: // It is reached by another spelling, in a directory that ignores case.
			return syscall.EPERM
		}
		n, err := o.hold(dir, dirFD, text, &f, o.usingThread(&f, h.Pid))
		if err != nil {
			return err
		}
		o.cache.replyEntry(n, &f, out)
		o.master.noteLookup(n, h.Pid, wait)
		return nil
	})
}

// statFor returns the file that has a name, if the caller may find it.
func (o *lookupOps) statFor(c fuse.Caller, dir *nodes.Node, dirFD int, text string) (f tree.File, err error) {
	proxy := o.req.proxy
	err = proxy.Checked(c, func() (err error) {
		f, err = o.tree.StatAt(dirFD, text)
		return err
	})
	if err == nil && proxy.Audits() {
		err = proxy.CheckSpecial(c, dirFD, text, &f)
	}
	if err == nil && dir.Parked.Load() {
		err = syscall.ENOENT
	}
	return f, err
}

// usingThread returns the thread that is about to use a file by the name that it looks up. That
// is 0 for a stat, after which the thread may go on with another name that needs no lookup.
func (o *lookupOps) usingThread(f *tree.File, thread uint32) uint32 {
	if f.Nlink < 2 || f.IsDir() {
		return thread
	}
	n := o.table.Find(f.FID)
	if n != nil && n.NameCached.Load() && process.InSyscall(thread).Kind == process.CallStat {
		return 0
	}
	return thread
}

// hold counts a lookup of a file that was found under a name, and gives its node that name.
func (o *lookupOps) hold(dir *nodes.Node, dirFD int, text string, f *tree.File, thread uint32) (*nodes.Node, error) {
	n, named := o.table.Hold(dir, text, f, thread)
	if n.Linked.Load() {
		o.tree.Hints.Add(n.FID, tree.Link{Parent: dir.FID, Name: text})
	}
	if named {
		return n, nil
	}
	// The kernel checks a cached name without locking its directory, so a rename
	// may have come between. That holds the node until it has updated the names.
	n.Mu.Lock()
	defer n.Mu.Unlock()
	if fid, err := o.tree.FIDAt(dirFD, text); err != nil || fid != n.FID {
		return n, nil
	}
	defer o.table.Release(n, 1)
	if !o.table.AddName(n, dir, text) {
		return nil, syscall.ELOOP
	}
	o.table.Hold(dir, text, f, thread) // This lookup finds the name, and replaces the first.
	return n, nil
}

// replyListed adds a file's node to its entry in a listing. Where that fails the kernel gets
// just the name, and asks again.
func (o *lookupOps) replyListed(dir *nodes.Node, dirFD int, text string, out *fuse.EntryOut) {
	f, err := o.tree.StatAt(dirFD, text)
	if err != nil || f.FID == o.state {
		return
	}
	if n, err := o.hold(dir, dirFD, text, &f, 0); err == nil {
		o.cache.replyEntry(n, &f, out)
	}
}

// lookupHandle answers a lookup of "." or "..", by which the kernel opens a file handle.
func (o *lookupOps) lookupHandle(id uint64, text string, out *fuse.EntryOut) error {
	o.exports.used.Store(true)
	if isReserved(id) && text == "." {
		o.reserved.replyEntry(id, out)
		return nil
	}
	n, err := o.exports.hold(id, text)
	if err != nil {
		return err
	}
	err = o.req.with(n.ID, func(n *nodes.Node, fd int) error {
		f := tree.File{FID: n.FID}
		if err := unix.Fstat(fd, &f.Stat_t); err != nil {
			return err
		}
		deleted := n.VisibleLinks(uint32(f.Nlink)) == 0
		if deleted || (text == "." && n.ID != id) {
			return syscall.ESTALE
		}
		o.cache.replyNode(n, &f, out)
		return nil
	})
	if err != nil {
		o.table.Release(n, 1)
	}
	return err
}

func (o *lookupOps) forget(id, lookups uint64) {
	if n := o.table.Get(id); n != nil {
		o.exports.keepName(n)
		o.table.Release(n, lookups)
	}
}

// readlink returns a link's target, which is valid until the worker's next request.
func (o *lookupOps) readlink(h *fuse.InHeader) (target []byte, err error) {
	if h.NodeId == feedLinkID {
		return []byte(o.reserved.feedDir), nil
	}
	err = o.req.with(h.NodeId, func(n *nodes.Node, fd int) error {
		if err := o.req.checkSticky(h.Caller, n, fd); err != nil {
			return err
		}
		o.undo.beforeRead(n, nil, fd, 0)
		size, err := unix.Readlinkat(fd, "", o.req.scratch)
		target = o.req.scratch[:max(size, 0)]
		return err
	})
	return target, err
}

func (o *lookupOps) statFS(out *fuse.StatfsOut) error {
	var st syscall.Statfs_t
	err := syscall.Fstatfs(o.tree.FD(), &st)
	out.FromStatfsT(&st)
	return err
}
