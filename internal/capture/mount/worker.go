package mount

import (
	"fmt"
	"runtime"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	setID    = unix.S_ISUID | unix.S_ISGID
	fsetid   = process.Caps(1) << unix.CAP_FSETID
	resource = process.Caps(1) << unix.CAP_SYS_RESOURCE
)

// worker handles one request at a time, with the server's credentials except inside as.
type worker struct {
	fuse.RawFileSystem // answers ENOSYS to the rest
	*FS
	thread  *process.Thread
	scratch []byte
	depth   int // of enterCurtain
	// sender points to current inside withFor, with Audit, and is nil otherwise.
	sender  *sender
	current sender
}

var _ fusedev.Splicer = (*worker)(nil)

func (fs *FS) newWorker() fuse.RawFileSystem {
	thread, err := process.NewThread()
	if err != nil {
		panic(fmt.Sprintf("cannot act for users: %v", err))
	}
	return &worker{RawFileSystem: fuse.NewDefaultRawFileSystem(), FS: fs, thread: thread, scratch: make([]byte, 64<<10)}
}

// Flush is never asked for, as files are opened with FOPEN_NOFLUSH; an older
// kernel stops asking after this answer.
func (w *worker) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func status(err error) fuse.Status {
	// ENOSYS would make the kernel give an operation up for all files.
	if errno := format.ErrnoOf(err); errno != syscall.ENOSYS {
		return fuse.Status(errno)
	}
	return fuse.ENOTSUP
}

// as runs one operation on the backing file system with these credentials.
func (w *worker) as(creds process.Credentials, act func() error) error {
	if w.sender != nil && w.sender.shutOut {
		return syscall.EACCES
	}
	runtime.LockOSThread()
	err := w.thread.Become(creds)
	if err == nil {
		err = act()
	}
	if err := w.thread.Restore(); err != nil {
		panic(fmt.Sprintf("cannot take back the server's credentials: %v", err))
	}
	runtime.UnlockOSThread()
	return err
}

// exact returns all of a caller's credentials.
func (w *worker) exact(c fuse.Caller) process.Credentials {
	if w.sender != nil {
		return w.sender.creds
	}
	creds, _ := process.Lookup(c.Pid, c.Uid, c.Gid)
	return creds
}

// trusted returns credentials for what has been allowed already. New files and
// used space are the caller's, and quotas apply.
func (w *worker) trusted(uid, gid uint32) process.Credentials {
	creds := w.thread.Own()
	if creds.UID, creds.GID = uid, gid; uid != 0 {
		creds.Caps &^= resource
	}
	return creds
}

// creds returns what a request is to be tried with.
func (w *worker) creds(c fuse.Caller) process.Credentials {
	if w.Audit {
		return w.exact(c)
	}
	return w.trusted(c.Uid, c.Gid)
}

// credsFor is creds for an operation that may clear the set-id bits of a file with
// this mode, which depends on the caller's groups and on CAP_FSETID.
func (w *worker) credsFor(c fuse.Caller, mode uint32) process.Credentials {
	creds := w.creds(c)
	if !w.Audit && mode&setID != 0 {
		own := w.exact(c)
		creds.Groups, creds.Caps = own.Groups, creds.Caps&^fsetid|own.Caps&fsetid
	}
	return creds
}

// checked runs an operation that changes nothing: as its caller if the kernel has
// not checked it.
func (w *worker) checked(c fuse.Caller, act func() error) error {
	if w.Audit {
		return w.as(w.exact(c), act)
	}
	return act()
}

// with calls use with a node and its O_PATH descriptor. The reserved directory
// has neither, and refuses.
func (w *worker) with(id uint64, use func(n *node, fd int) error) error {
	n := w.nodes.get(id)
	if n == nil {
		return syscall.EPERM
	}
	if err := w.enterCurtain(); err != nil {
		return err
	}
	defer w.leaveCurtain()
	fd, err := w.fds.get(n)
	if err != nil {
		return err
	}
	defer w.fds.put(n)
	return w.retrying(undo.Need{Owner: format.NoID}, func() error { return use(n, fd) })
}

// changing is withFor for an operation that is recorded, and keeps others on the node waiting.
func (w *worker) changing(h *fuse.InHeader, use func(n *node, fd int) error) error {
	return w.withFor(h.Caller, h.NodeId, func(n *node, fd int) error {
		defer w.unlock(w.lock(n))
		return use(n, fd)
	})
}

func (fs *FS) lock(n *node) *node {
	fs.Log.BeginOperation()
	n.mu.Lock()
	return n
}

func (fs *FS) unlock(n *node) {
	n.mu.Unlock()
	fs.Log.EndOperation()
}
