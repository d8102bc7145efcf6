package mount

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// passedFlags reach the backing file. Each write says for itself whether it
	// appends or syncs, and the kernel's buffers are not aligned for O_DIRECT.
	passedFlags = unix.O_ACCMODE | unix.O_NOATIME
	// execFlag is the kernel's FMODE_EXEC.
	execFlag = 0x20
)

// file is an open file.
type file struct {
	node   *node
	name   *name
	fd     int
	flags  uint32
	opener format.Caller
	writer bool // it may write, or it created the file
	direct bool // the kernel does not cache it
	// appendOnly is a flag of the backing file, which the kernel above does not know.
	appendOnly bool
	read       atomic.Bool // its first read has been recorded
	awaitsRead atomic.Bool // it counts among its node's awaitedReads
	term       Term        // in which it was opened for writing

	// Guarded by the node.
	intent     changelog.Intent // stands for the file while it is open for writing
	intentFor  uint64           // the circumstances in which that was decided
	dirtySince time.Time        // of the first change that has no entry; zero if none
	truncated  bool             // that includes its size being set
	anonymous  bool             // it may be the work of another process
	reported   time.Time        // when its last write entry was made unasked
}

// fileEvent starts an event about an open file, whose attributes are st or, if that
// is nil, are read now.
func (fs *FS) fileEvent(t format.Type, f *file, st *tree.File) *changelog.Event {
	if !fs.Log.Wants(t.Mask() | format.MaskErr | changelog.WriterMask) {
		return nil
	}
	ev := fs.newEvent(t, f.opener, f.node, f.name)
	if ev.OpenFlags = f.flags; f.writer && (t == format.TypeWrite || t == format.TypeClose) && fs.Undo.Journaling() {
		ev.Cookie = f.node.track.Cookie()
	}
	if st == nil {
		if st = (&tree.File{FID: f.node.fid}); unix.Fstat(f.fd, &st.Stat_t) != nil {
			return ev
		}
	}
	describe(ev, st)
	ev.Stat.Nlink = f.node.links(ev.Stat.Nlink)
	return ev
}

// record is for what can still be refused.
func (fs *FS) record(need llog.Need, steps ...changelog.Step) error {
	if !slices.ContainsFunc(steps, func(s changelog.Step) bool { return s.Event != nil || s.Settles != 0 }) {
		return nil
	}
	return fs.Log.Record(need, steps...)
}

// reopen opens a node for a caller. The result is for closeHeld.
func (w *worker) reopen(c fuse.Caller, n *node, path, flags int) (fd int, err error) {
	if err := w.fds.reserve(c.Uid); err != nil {
		return -1, err
	}
	byPath := func() (err error) {
		fd, err = unix.Open(tree.FDPath(path), flags|unix.O_CLOEXEC, 0)
		return err
	}
	switch {
	case flags&unix.O_TRUNC != 0:
		var st unix.Stat_t
		if err = unix.Fstat(path, &st); err == nil {
			err = w.as(w.credsFor(c, st.Mode), byPath)
			w.setIDChanged(n, st.Mode)
		}
	case flags&execFlag != 0: // Running a program takes the right to execute it, not to read it.
		if err = w.checked(c, func() error { return w.mayExecute(path) }); err == nil {
			fd, err = w.Tree.Open(n.fid, flags&^execFlag)
		}
	case w.Audit:
		err = w.as(w.exact(c), byPath)
	default:
		fd, err = w.Tree.Open(n.fid, flags)
	}
	if err != nil {
		w.fds.unreserve(c.Uid)
	}
	return fd, err
}

func (fs *FS) closeHeld(fd int, uid uint32) {
	unix.Close(fd)
	fs.fds.unreserve(uid)
}

// setIDChanged follows an operation that may have cleared set-id bits, and whose
// reply has no attributes. The kernel would go on honouring the bits.
func (fs *FS) setIDChanged(n *node, mode uint32) {
	if mode&setID != 0 {
		_ = fs.device.InvalidateAttrs(n.id) // It fails only if nothing is cached.
	}
}

func (w *worker) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if err := w.awaitFile(&in.InHeader); err != nil {
		return status(err)
	}
	return status(w.withFor(in.Caller, in.NodeId, func(n *node, path int) error {
		if err := w.checkSticky(in.Caller, n, path); err != nil {
			return err
		}
		defer w.unlock(w.lock(n))
		return w.open(in, n, path, out)
	}))
}

func (w *worker) open(in *fuse.OpenIn, n *node, path int, out *fuse.OpenOut) (err error) {
	w.reportEarlier(n)
	truncates := in.Flags&unix.O_TRUNC != 0
	if truncates && n.running > 0 { // For O_RDONLY the kernel finds that out only afterwards.
		return syscall.ETXTBSY
	}
	var term Term
	writes := in.Flags&unix.O_ACCMODE != unix.O_RDONLY || truncates
	if writes {
		if term, err = w.mayChange(n, w.nodes.peekName(n, in.Pid)); err != nil {
			return w.refuse(w.eventOn(format.TypeOpen, in.Caller, n), 0, err)
		}
	}
	if truncates {
		op, err := w.beforeRequest(format.TypeOpen, in.Caller, n, path, edit{data: w.cutOff(in.Caller, path, 0)})
		if err != nil {
			return err
		}
		defer op.Done(true)
	}
	f := &file{
		node: n, name: w.nodes.nameFor(n, in.Pid), fd: path, flags: in.Flags, opener: identify(in.Caller),
		writer: writes, term: term,
	}
	opened := w.fileEvent(format.TypeOpen, f, nil)
	var writer changelog.Step
	if f.writer {
		writer = w.writerStep(f, opened, nil)
	}
	need := llog.NeedOrdinary
	if truncates { // The open itself changes the file, so its intent goes first.
		need = llog.NeedFreeing
		if err := w.record(need, writer); err != nil {
			return err
		}
		writer = changelog.Step{}
	}
	flags := int(in.Flags)&(passedFlags|unix.O_TRUNC|execFlag) | w.atimeFlag()
	if f.fd, err = w.reopen(in.Caller, n, path, flags); errors.Is(err, syscall.EPERM) && in.Flags&unix.O_APPEND != 0 {
		f.fd, err = w.reopen(in.Caller, n, path, flags|unix.O_APPEND) // The file may be append-only.
		f.appendOnly = err == nil
		n.doubtful.Store(f.appendOnly || n.doubtful.Load())
	}
	if err != nil {
		return w.refuse(opened, f.intent, err)
	}
	if truncates {
		opened = w.fileEvent(format.TypeOpen, f, nil)
		w.finish(changelog.Step{Event: opened})
		w.markDirty(f, true)
	} else if err := w.record(need, changelog.Step{Event: opened}, writer); err != nil {
		w.closeHeld(f.fd, f.opener.UID)
		return err
	}
	if f.writer {
		w.addWriter(f, false)
	} else if f.flags&execFlag != 0 {
		n.running++
	}
	w.describeOpen(f, opened, out)
	return nil
}

// describeOpen gives the kernel its handle of an open file.
func (fs *FS) describeOpen(f *file, opened *changelog.Event, out *fuse.OpenOut) {
	out.OpenFlags = fuse.FOPEN_NOFLUSH | fs.cachingFlags(f, opened)
	f.node.opens.Add(1)
	out.Fh = fs.files.add(f)
}

func (w *worker) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if f := w.files.take(in.Fh); f != nil {
		w.release(f)
	}
}

func (fs *FS) release(f *file) {
	f.node.opens.Add(-1)
	f.endAwaitRead()
	defer fs.closeHeld(f.fd, f.opener.UID)
	n := f.node
	defer fs.unlock(fs.lock(n))
	closed := fs.fileEvent(format.TypeClose, f, nil)
	var write *changelog.Event
	if f.writer {
		if n.writers = slices.DeleteFunc(n.writers, func(g *file) bool { return g == f }); closed != nil && !f.dirtySince.IsZero() {
			write = writeEvent(f, *closed)
		}
		if len(n.writers) == 0 {
			fs.afterWriting(f)
			if n.changed && closed != nil {
				closed.Flags |= format.FlagFinished
			}
			n.changed = false
			fs.ioEpochs.end(n.fid)
		}
		fs.markClean(f)
	} else if f.flags&execFlag != 0 {
		n.running--
	}
	fs.finish(changelog.Step{Event: write}, changelog.Step{Event: closed, Settles: f.intent})
}
