package mount

import (
	"errors"
	"fmt"
	"log/slog"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// creation is a request for a new file.
type creation struct {
	typ    format.Type
	kind   uint32
	umask  uint32
	target string
	make   func(dir int) error
}

func (w *worker) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, text string, out *fuse.EntryOut) fuse.Status {
	return w.create(&in.InHeader, text, out, creation{
		typ: format.TypeCreate, kind: unix.S_IFDIR, umask: in.Umask,
		make: func(dir int) error { return unix.Mkdirat(dir, text, in.Mode) },
	})
}

func (w *worker) Mknod(_ <-chan struct{}, in *fuse.MknodIn, text string, out *fuse.EntryOut) fuse.Status {
	return w.create(&in.InHeader, text, out, creation{
		typ: format.TypeCreate, kind: in.Mode & unix.S_IFMT, umask: in.Umask,
		make: func(dir int) error { return unix.Mknodat(dir, text, in.Mode, int(in.Rdev)) },
	})
}

func (w *worker) Symlink(_ <-chan struct{}, h *fuse.InHeader, target, text string, out *fuse.EntryOut) fuse.Status {
	return w.create(h, text, out, creation{
		typ: format.TypeLink, kind: unix.S_IFLNK, target: target,
		make: func(dir int) error { return unix.Symlinkat(target, dir, text) },
	})
}

// inDir is withFor for a request that adds a name to a directory.
func (w *worker) inDir(h *fuse.InHeader, text string, use func(dir *node, fd int) error) error {
	return w.withFor(h.Caller, h.NodeId, func(dir *node, fd int) error {
		if w.Tree.Reserved(dir.fid, text) {
			return syscall.EPERM
		}
		w.Log.BeginOperation()
		defer w.Log.EndOperation()
		if dir.parked.Load() { // A rollback has removed it, which the kernel does not know.
			return syscall.ENOENT
		}
		return use(dir, fd)
	})
}

func (w *worker) create(h *fuse.InHeader, text string, out *fuse.EntryOut, c creation) fuse.Status {
	return status(w.inDir(h, text, func(dir *node, fd int) error {
		op, err := w.beforeNames(c.typ, h.Caller, end{dir: dir, fd: fd, text: text})
		if err != nil {
			return err
		}
		defer op.Done(true)
		ev := w.eventIn(c.typ, h.Caller, dir, text)
		if ev != nil {
			ev.Mode, ev.Target, ev.Cookie = c.kind, c.target, op.Cookie()
		}
		intent, err := w.try(ev, w.creds(h.Caller), func() error {
			if err := w.thread.SetUmask(c.umask); err != nil {
				return err
			}
			return c.make(fd)
		})
		if err != nil {
			return err
		}
		f, err := w.Tree.StatAt(fd, text)
		if err == nil {
			describe(ev, &f)
			n, _ := w.nodes.hold(dir, text, &f, h.Pid)
			n.created(op)
			w.describeEntry(n, &f, out)
		}
		w.finish(changelog.Step{Event: ev, Settles: intent})
		return err
	}))
}

func (w *worker) Create(_ <-chan struct{}, in *fuse.CreateIn, text string, out *fuse.CreateOut) fuse.Status {
	return status(w.inDir(&in.InHeader, text, func(dir *node, dirFD int) error {
		op, err := w.beforeNames(format.TypeCreate, in.Caller, end{dir: dir, fd: dirFD, text: text})
		if err != nil {
			return err
		}
		defer op.Done(true)
		ev := w.eventIn(format.TypeCreate, in.Caller, dir, text)
		if ev != nil {
			ev.Mode, ev.OpenFlags, ev.Cookie = unix.S_IFREG, in.Flags, op.Cookie()
		}
		// The kernel has checked only that the caller may create a file, so one that has
		// appeared around the mount is not opened. ESTALE makes it look again.
		fd, intent, err := w.openNew(in, ev, dirFD, text, unix.O_CREAT|unix.O_EXCL)
		if errors.Is(err, syscall.EEXIST) && in.Flags&unix.O_EXCL == 0 {
			return syscall.ESTALE
		}
		if err != nil {
			return err
		}
		return w.adopt(in, dir, text, fd, changelog.Step{Event: ev, Settles: intent}, op, out)
	}))
}

func (w *worker) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return status(w.inDir(&in.InHeader, "", func(dir *node, dirFD int) error {
		if err := w.mayName(format.TypeCreate, in.Caller, end{dir: dir, text: "."}); err != nil {
			return err
		}
		fd, _, err := w.openNew(in, nil, dirFD, ".", unix.O_TMPFILE|int(in.Flags)&unix.O_EXCL)
		if err != nil {
			return w.refuse(w.eventOn(format.TypeCreate, in.Caller, dir), 0, err)
		}
		return w.adopt(in, dir, "", fd, changelog.Step{}, nil, out)
	}))
}

func (w *worker) openNew(in *fuse.CreateIn, ev *changelog.Event, dir int, text string, how int) (fd int, intent changelog.Intent, err error) {
	if err := w.fds.reserve(in.Uid); err != nil {
		return -1, 0, w.refuse(ev, 0, err)
	}
	intent, err = w.try(ev, w.creds(in.Caller), func() (err error) {
		if err := w.thread.SetUmask(in.Umask); err != nil {
			return err
		}
		fd, err = unix.Openat(dir, text, int(in.Flags)&passedFlags|how|unix.O_CLOEXEC, in.Mode&0o7777)
		return err
	})
	if err != nil {
		w.fds.unreserve(in.Uid)
	}
	return fd, intent, err
}

// adopt hands a new, open file to the kernel. One with no name is called as in /proc.
func (w *worker) adopt(in *fuse.CreateIn, dir *node, text string, fd int, created changelog.Step, op *undo.Op, out *fuse.CreateOut) error {
	st, err := w.Tree.StatAt(fd, "")
	if err != nil {
		w.closeHeld(fd, in.Uid)
		w.finish(created)
		return err
	}
	if text == "" {
		text = fmt.Sprintf("#%d", st.Ino)
	}
	if err := w.Filesets.Created(st.FID, tree.Link{Parent: dir.fid, Name: text}); err != nil {
		slog.Error("a file that was saved anew has left its filesets", "name", text, "error", err)
	}
	n, _ := w.nodes.hold(dir, text, &st, in.Pid)
	n.created(op)
	n.mu.Lock()
	defer n.mu.Unlock()
	f := &file{node: n, name: w.nodes.nameFor(n, in.Pid), fd: fd, flags: in.Flags, writer: true}
	f.term, _ = w.mayChange(n, f.name) // Its first write is refused, if it comes to that.
	if describe(created.Event, &st); created.Event != nil {
		f.opener = created.Event.Caller
	} else {
		f.opener = identify(in.Caller)
	}
	opened := w.fileEvent(format.TypeOpen, f, &st)
	steps := []changelog.Step{created, {Event: opened}, w.writerStep(f, opened, &st)}
	if created.Settles != 0 {
		w.finish(steps...)
	} else if err := w.record(llog.NeedOrdinary, steps...); err != nil {
		w.closeHeld(fd, in.Uid)
		w.forget(n, 1)
		return err
	}
	n.changed = true
	w.addWriter(f, true)
	w.describeOpen(f, opened, &out.OpenOut)
	w.describeEntry(n, &st, &out.EntryOut)
	return nil
}

func (w *worker) Link(_ <-chan struct{}, in *fuse.LinkIn, text string, out *fuse.EntryOut) fuse.Status {
	return status(w.withFor(in.Caller, in.Oldnodeid, func(n *node, fd int) error {
		return w.inDir(&in.InHeader, text, func(dir *node, dirFD int) error {
			n.mu.Lock()
			defer n.mu.Unlock()
			return w.link(in.Caller, n, fd, dir, dirFD, text, out)
		})
	}))
}

func (w *worker) link(c fuse.Caller, n *node, fd int, dir *node, dirFD int, text string, out *fuse.EntryOut) error {
	f := tree.File{FID: n.fid}
	if err := unix.Fstat(fd, &f.Stat_t); err != nil {
		return err
	}
	if n.parked.Load() {
		return syscall.ENOENT
	}
	op, err := w.beforeNames(format.TypeLink, c, end{dir: dir, fd: dirFD, text: text, heir: &f})
	if err != nil {
		return err
	}
	defer op.Done(true)
	// An O_TMPFILE's first name is its creation, and its writes follow that.
	typ, old := format.TypeCreate, w.nodes.nameFor(n, c.Pid)
	if f.Nlink > 0 {
		typ = format.TypeLink
		w.reportEarlier(n)
	}
	ev := stamp(w.eventIn(typ, c, dir, text), op)
	if describe(ev, &f); ev != nil && typ == format.TypeLink {
		place, _ := w.nodes.placeOf(w.Tree.Dir, n, old)
		ev.Target, ev.Aliases = place.Path, append(w.aliases(n), place)
	}
	intent, err := w.try(ev, w.creds(c), func() error {
		return unix.Linkat(unix.AT_FDCWD, tree.FDPath(fd), dirFD, text, unix.AT_SYMLINK_FOLLOW)
	})
	if err != nil {
		return err
	}
	f.Nlink++
	_ = unix.Fstat(fd, &f.Stat_t) // It has just worked.
	describe(ev, &f)
	w.finish(changelog.Step{Event: ev, Settles: intent})

	if oldDir, oldText := w.nodes.link(old); typ == format.TypeLink {
		w.Tree.Hints.Add(n.fid, tree.Link{Parent: oldDir.fid, Name: oldText})
		w.Tree.Hints.Add(n.fid, tree.Link{Parent: dir.fid, Name: text})
	}
	w.nodes.hold(dir, text, &f, c.Pid)
	dead, _ := w.nodes.rename(n, nil, "", dir, text)
	w.fds.drop(dead...)
	n.moved()
	w.describeEntry(n, &f, out)
	return nil
}
