package mount

// Without default_permissions the kernel checks nothing, even for what it then does
// without asking: opening a FIFO, connecting to a socket, following a link. This file
// makes those checks at the last request before them.

import (
	"errors"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

func access(dir int, text string, mode uint32) error {
	return unix.Faccessat2(dir, text, mode, unix.AT_EACCESS|unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW)
}

func (w *worker) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	if isReserved(in.NodeId) && in.Mask&unix.W_OK != 0 {
		return fuse.EACCES
	}
	if isReserved(in.NodeId) {
		return fuse.OK
	}
	return status(w.withFor(in.Caller, in.NodeId, func(n *node, fd int) error {
		return w.refuseOn(format.TypeOpen, in.Caller, n, w.as(w.exact(in.Caller), func() error { return access(fd, "", in.Mask) }))
	}))
}

func (fs *FS) mayExecute(fd int) error {
	if !fs.Audit {
		return nil
	}
	return access(fd, "", unix.X_OK)
}

// checkSpecial judges a lookup that has found f. One who may not use a FIFO or
// socket in every way gets it only for a system call that is known to be allowed.
func (w *worker) checkSpecial(c fuse.Caller, dir int, text string, f *tree.File) error {
	need := uint32(unix.W_OK)
	switch f.Mode & unix.S_IFMT {
	case unix.S_IFSOCK:
	case unix.S_IFIFO:
		if need |= unix.R_OK; protects("fifos", dir, &f.Stat_t, c.Uid) && process.InSyscall(c.Pid).MayCreate() {
			return syscall.EACCES
		}
	default:
		return nil
	}
	may := func(mode uint32) error { return w.as(w.exact(c), func() error { return access(dir, text, mode) }) }
	if may(need) == nil {
		return nil
	}
	switch call := process.InSyscall(c.Pid); {
	case call.Kind == process.CallMetadata, call.Kind == process.CallStat, call.Kind == process.CallReadlink, call.Kind == process.CallChown:
		return nil
	case call.Kind != process.CallOpen:
	case call.Flags&(unix.O_CREAT|unix.O_EXCL) == unix.O_CREAT|unix.O_EXCL, call.Flags&unix.O_DIRECTORY != 0:
		return nil // These fail without opening it.
	case call.Flags&unix.O_PATH != 0: // That can be opened later with no request, but an owner could change the mode anyway.
		if f.Uid == c.Uid {
			return nil
		}
	case call.Flags&unix.O_ACCMODE == unix.O_RDONLY && call.Flags&unix.O_TRUNC == 0:
		return may(unix.R_OK)
	case call.Flags&unix.O_ACCMODE == unix.O_WRONLY:
		return may(unix.W_OK)
	}
	return syscall.EACCES
}

// checkSticky applies fs.protected_symlinks to the reading of a link and
// fs.protected_regular to an open. The kernel cannot: in this mode it drops sticky bits.
func (w *worker) checkSticky(c fuse.Caller, n *node, fd int) error {
	var st unix.Stat_t
	if !w.Audit || unix.Fstat(fd, &st) != nil || st.Uid == c.Uid {
		return nil
	}
	parent, _ := w.nodes.link(w.nodes.peekName(n, c.Pid))
	dir, err := w.fds.get(parent)
	if err != nil { // The file is reached by descriptor, and its directory is gone.
		return nil
	}
	defer w.fds.put(parent)
	var refused bool
	if n.kind == unix.S_IFLNK {
		refused = protects("symlinks", dir, &st, c.Uid) && process.InSyscall(c.Pid).Kind != process.CallReadlink
	} else {
		refused = protects("regular", dir, &st, c.Uid) && process.InSyscall(c.Pid).MayCreate()
	}
	if refused {
		return w.refuseOn(format.TypeOpen, c, n, syscall.EACCES)
	}
	return nil
}

// protects reports whether one of the fs.protected_* settings keeps a user from a
// file that someone else has put into a shared directory.
func protects(setting string, dir int, file *unix.Stat_t, uid uint32) bool {
	var st unix.Stat_t
	if unix.Fstat(dir, &st) != nil || !plantedInSticky(&st, file, uid) {
		return false
	}
	level, err := os.ReadFile("/proc/sys/fs/protected_" + setting)
	if err != nil {
		return st.Mode&unix.S_IWOTH != 0
	}
	return levelProtects(strings.TrimSpace(string(level)), st.Mode)
}

func plantedInSticky(dir, file *unix.Stat_t, uid uint32) bool {
	return dir.Mode&unix.S_ISVTX != 0 && file.Uid != uid && file.Uid != dir.Uid
}

func levelProtects(level string, dirMode uint32) bool {
	return (level != "0" && dirMode&unix.S_IWOTH != 0) || (level == "2" && dirMode&unix.S_IWGRP != 0)
}

// refuseIn is refuse for a request about a name, which holds no lock.
func (fs *FS) refuseIn(t format.Type, c fuse.Caller, dir *node, text string, err error) error {
	if !fs.Log.Wants(format.MaskErr) {
		return err
	}
	fs.Log.BeginOperation()
	defer fs.Log.EndOperation()
	return fs.refuse(fs.eventIn(t, c, dir, text), 0, err)
}

// echoes are the refusals that the kernel is about to ask for again: when a name
// that it holds is refused, it drops the name and looks it up afresh.
type echoes struct {
	mu       sync.Mutex
	expected [16]echo
	next     int
}

type echo struct {
	thread uint32
	dir    *node
	text   string
	at     time.Time
}

// refuseLookup records a refused path search as one failed open.
func (fs *FS) refuseLookup(c fuse.Caller, dir *node, fd int, text string, err error) error {
	f, statErr := fs.Tree.StatAt(fd, text)
	held := statErr == nil && errors.Is(err, syscall.EACCES)
	// Dropping a name detaches the mounts at and below it, which no user may cause. This
	// is the one error, beside EINTR, after which the kernel keeps the name.
	anchored := held && fs.nodes.known(f.FID) != nil && hasMounts(fs.nodes.placeIn(fs.Tree.Dir, dir, text).Path)
	if fs.Log.Wants(format.MaskErr) {
		held = held && !anchored && fs.nodes.uncache(f.FID, dir, text)
		if !fs.echoes.repeats(echo{c.Pid, dir, text, time.Now()}, held) {
			fs.Log.BeginOperation()
			defer fs.Log.EndOperation()
			ev := fs.eventIn(format.TypeOpen, c, dir, text)
			if ev != nil && statErr == nil { // The file may be a fileset's member in its own right.
				ev.FID, ev.Mode = f.FID, f.Mode&unix.S_IFMT
			}
			_ = fs.refuse(ev, 0, err)
		}
	}
	if anchored {
		return syscall.ENOMEM
	}
	return err
}

func hasMounts(path string) bool {
	table, err := mounts.ReadTable()
	_, is := table.Top(path)
	return err == nil && (is || len(table.Below(path)) > 0)
}

func (es *echoes) repeats(now echo, expectAnother bool) bool {
	es.mu.Lock()
	defer es.mu.Unlock()
	for i, e := range es.expected {
		if e.thread == now.thread && e.dir == now.dir && e.text == now.text && now.at.Sub(e.at) < time.Second {
			es.expected[i] = echo{}
			return true
		}
	}
	if expectAnother {
		es.expected[es.next], es.next = now, (es.next+1)%len(es.expected)
	}
	return false
}

// uncache reports whether the kernel may have held a name, which it now drops.
func (t *table) uncache(fid format.FID, dir *node, text string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	var nm *name
	if n := t.byFID(fid); n != nil {
		nm = n.find(dir, text)
	}
	if nm == nil || !nm.cached {
		return false
	}
	nm.cached = false
	return true
}
