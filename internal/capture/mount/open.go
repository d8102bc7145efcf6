package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
)

// passedFlags reach the backing file. Each write says for itself whether it
// appends or syncs, and the kernel's buffers are not aligned for O_DIRECT.
const passedFlags = unix.O_ACCMODE | unix.O_NOATIME

// openOps handles the opening and closing of files that exist.
type openOps struct {
	req      *request
	tree     *tree.Tree
	table    *nodes.Table
	fds      *nodes.Descriptors
	mutator  *mutate.Mutator
	events   *eventBuilder
	recorder *recorder
	guard    *peerGuard
	undo     *undoHooks
	writes   *writeTracker
	files    *openFiles
	cache    *kernelCache
	master   *masterWaiter
}

func (o *openOps) open(in *fuse.OpenIn, out *fuse.OpenOut) error {
	if err := o.master.awaitFile(&in.InHeader); err != nil {
		return err
	}
	return o.req.withFor(in.Caller, in.NodeId, func(n *nodes.Node, pathFD int) error {
		if err := o.req.checkSticky(in.Caller, n, pathFD); err != nil {
			return err
		}
		o.recorder.lock(n)
		defer o.recorder.unlock(n)
		return o.openLocked(in, n, pathFD, out)
	})
}

func (o *openOps) openLocked(in *fuse.OpenIn, n *nodes.Node, pathFD int, out *fuse.OpenOut) error {
	o.writes.reportEarlier(n)
	truncates := in.Flags&unix.O_TRUNC != 0
	if truncates && n.Executions > 0 { // For O_RDONLY the kernel finds that out only afterwards.
		return syscall.ETXTBSY
	}
	// Until the backing file is open, the O_PATH descriptor serves to describe it.
	f := &nodes.File{Node: n, FD: pathFD, Flags: in.Flags, Opener: identify(in.Caller)}
	f.Writer = in.Flags&unix.O_ACCMODE != unix.O_RDONLY || truncates
	if !f.Writer {
		return o.openUnchanged(in.Caller, f, out)
	}
	name := o.table.PeekName(n, in.Pid)
	term, err := o.guard.mayChange(n, name)
	if err != nil {
		return o.recorder.refuse(o.events.onNode(format.TypeOpen, in.Caller, n), err)
	}
	f.Term = uint64(term)
	if !truncates {
		return o.openUnchanged(in.Caller, f, out)
	}
	images := o.undo.fileImages(n, name, pathFD, edit{data: o.req.truncatedRange(in.Caller, pathFD, 0)})
	return o.mutator.WithImages(o.undo.actor(in.Caller), images, func() error { return o.openTruncated(in.Caller, f, out) })
}

// openUnchanged records an open after the fact, as it can still be taken back.
func (o *openOps) openUnchanged(c fuse.Caller, f *nodes.File, out *fuse.OpenOut) error {
	f.Name = o.table.TakeName(f.Node, c.Pid)
	opened := o.events.onFile(format.TypeOpen, f, nil)
	var intent changelog.Step
	if f.Writer {
		intent = o.writes.intentStep(f, opened, nil)
	}
	if err := o.openBacking(c, f); err != nil {
		return o.recorder.refuse(opened, err)
	}
	if err := o.recorder.record(llog.NeedOrdinary, changelog.Step{Event: opened}, intent); err != nil {
		o.fds.CloseReserved(f.FD, f.Opener.UID)
		return err
	}
	o.files.add(f, opened, false, out)
	return nil
}

// openTruncated records the writer's intent first, as the open itself changes the file.
func (o *openOps) openTruncated(c fuse.Caller, f *nodes.File, out *fuse.OpenOut) error {
	f.Name = o.table.TakeName(f.Node, c.Pid)
	opened := o.events.onFile(format.TypeOpen, f, nil)
	if err := o.recorder.record(llog.NeedFreeing, o.writes.intentStep(f, opened, nil)); err != nil {
		return err
	}
	if err := o.openBacking(c, f); err != nil {
		return o.mutator.Refuse(opened, f.Intent, err)
	}
	opened = o.events.onFile(format.TypeOpen, f, nil)
	o.recorder.finish(changelog.Step{Event: opened})
	o.writes.markDirty(f, true)
	o.files.add(f, opened, false, out)
	return nil
}

// openBacking replaces a file's O_PATH descriptor with its own.
func (o *openOps) openBacking(c fuse.Caller, f *nodes.File) error {
	n := f.Node
	flags := int(f.Flags)&(passedFlags|unix.O_TRUNC|nodes.ExecFlag) | o.guard.atimeFlag()
	fd, err := o.reopen(c, n, f.FD, flags)
	if errors.Is(err, syscall.EPERM) && f.Flags&unix.O_APPEND != 0 { // The file may be append-only.
		fd, err = o.reopen(c, n, f.FD, flags|unix.O_APPEND)
		f.AppendOnly = err == nil
	}
	if err != nil {
		return err
	}
	if f.AppendOnly {
		n.StalePages.Store(true)
	}
	f.FD = fd
	return nil
}

// reopen opens a node for a caller, and returns a descriptor that is reserved for that user.
func (o *openOps) reopen(c fuse.Caller, n *nodes.Node, pathFD, flags int) (int, error) {
	if err := o.fds.Reserve(c.Uid); err != nil {
		return -1, err
	}
	fd, err := o.openAs(c, n, pathFD, flags)
	if err != nil {
		o.fds.Unreserve(c.Uid)
	}
	return fd, err
}

// openAs opens by FID where it can, which is quicker but takes the server's credentials.
func (o *openOps) openAs(c fuse.Caller, n *nodes.Node, pathFD, flags int) (fd int, err error) {
	proxy := o.req.proxy
	byPath := func() (err error) {
		fd, err = unix.Open(tree.FDPath(pathFD), flags|unix.O_CLOEXEC, 0)
		return err
	}
	switch {
	case flags&unix.O_TRUNC != 0:
		var st unix.Stat_t
		if err := unix.Fstat(pathFD, &st); err != nil {
			return -1, err
		}
		err = proxy.As(proxy.ForFile(c, st.Mode), byPath)
		o.cache.dropSetID(n, st.Mode)
		return fd, err
	case !proxy.Audits():
		return o.tree.Open(n.FID, flags&^nodes.ExecFlag)
	case flags&nodes.ExecFlag != 0: // Running a program takes the right to execute it, not to read it.
		if err := proxy.Check(c, pathFD, unix.X_OK); err != nil {
			return -1, err
		}
		return o.tree.Open(n.FID, flags&^nodes.ExecFlag)
	}
	err = proxy.As(proxy.Exact(c), byPath)
	return fd, err
}

func (o *openOps) release(handle uint64) {
	if f := o.files.handles.Take(handle); f != nil {
		o.files.close(f)
	}
}
