package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/access"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// request is the state of the request that a worker is handling, and takes the steps with which
// most requests begin.
type request struct {
	proxy   *access.Proxy
	scratch []byte
	depth   int // how often enter has been called; a rename and a link use two nodes

	table     *nodes.Table
	fds       *nodes.Descriptors
	applyLock *applyLock
	undo      *undoHooks
	recorder  *recorder
}

// enter waits while a peer's batch is applied. If it succeeds, leave must follow.
func (r *request) enter() error {
	if r.depth == 0 {
		r.applyLock.beginRequest()
	}
	r.depth++
	if r.undo.batchIsTorn() {
		r.leave()
		return syscall.EIO
	}
	return nil
}

func (r *request) leave() {
	r.depth--
	if r.depth == 0 {
		r.applyLock.endRequest()
	}
}

// with calls use with a node and its O_PATH descriptor, and again if undo has held it off or
// made room for it. The reserved directory has no node, and refuses.
func (r *request) with(id uint64, use func(n *nodes.Node, fd int) error) error {
	n := r.table.Get(id)
	if n == nil {
		return syscall.EPERM
	}
	if err := r.enter(); err != nil {
		return err
	}
	defer r.leave()
	fd, err := r.fds.Get(n)
	if err != nil {
		return err
	}
	defer r.fds.Put(n)
	return r.undo.retrying(undo.Need{Owner: format.NoID}, func() error { return use(n, fd) })
}

// withFor is with for a request that depends on its caller's rights to the node.
func (r *request) withFor(c fuse.Caller, id uint64, use func(n *nodes.Node, fd int) error) error {
	if r.proxy.BeginRequest(c) {
		defer r.proxy.EndRequest()
	}
	return r.with(id, func(n *nodes.Node, fd int) error {
		r.proxy.JudgeSender(fd)
		return use(n, fd)
	})
}

// withLocked is withFor for an operation that is recorded, and keeps others on the node waiting.
func (r *request) withLocked(h *fuse.InHeader, use func(n *nodes.Node, fd int) error) error {
	return r.withFor(h.Caller, h.NodeId, func(n *nodes.Node, fd int) error {
		r.recorder.lock(n)
		defer r.recorder.unlock(n)
		return use(n, fd)
	})
}

// checkSticky refuses, with Audit, the opening of a file or the reading of a link that someone
// else has put into a shared directory.
func (r *request) checkSticky(c fuse.Caller, n *nodes.Node, fd int) error {
	var st unix.Stat_t
	if !r.proxy.Audits() || unix.Fstat(fd, &st) != nil || st.Uid == c.Uid {
		return nil
	}
	parent, _ := r.table.Split(r.table.PeekName(n, c.Pid))
	dir, err := r.fds.Get(parent)
	if err != nil { // The file is reached by descriptor, and its directory is gone.
		return nil
	}
	defer r.fds.Put(parent)
	if access.StickyForbids(c, dir, &st) {
		return r.recorder.refuseOn(format.TypeOpen, c, n, syscall.EACCES)
	}
	return nil
}

// truncatedRange returns what a truncation by path destroys: nothing if it is going to be
// refused, or anyone could push the undo out by asking.
func (r *request) truncatedRange(c fuse.Caller, fd int, size uint64) journal.Range {
	if r.proxy.Audits() && r.undo.active() && r.proxy.Check(c, fd, unix.W_OK) != nil {
		return journal.Range{}
	}
	return rangeFrom(size)
}
