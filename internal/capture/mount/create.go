package mount

import (
	"errors"
	"fmt"
	"log/slog"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// createOps handles the requests that add a name to a directory.
type createOps struct {
	req      *request
	log      *changelog.Log
	tree     *tree.Tree
	filesets *fileset.Registry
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
}

// creation describes a new file that is not opened.
type creation struct {
	entryType format.Type
	kind      uint32
	umask     uint32
	target    string // of a symbolic link
}

func (o *createOps) mkdir(in *fuse.MkdirIn, text string, out *fuse.EntryOut) error {
	c := creation{entryType: format.TypeCreate, kind: unix.S_IFDIR, umask: in.Umask}
	return o.create(&in.InHeader, text, c, out, func(dir int) error { return unix.Mkdirat(dir, text, in.Mode) })
}

func (o *createOps) mknod(in *fuse.MknodIn, text string, out *fuse.EntryOut) error {
	c := creation{entryType: format.TypeCreate, kind: in.Mode & unix.S_IFMT, umask: in.Umask}
	return o.create(&in.InHeader, text, c, out, func(dir int) error {
		return unix.Mknodat(dir, text, in.Mode, int(in.Rdev))
	})
}

func (o *createOps) symlink(h *fuse.InHeader, target, text string, out *fuse.EntryOut) error {
	c := creation{entryType: format.TypeLink, kind: unix.S_IFLNK, target: target}
	return o.create(h, text, c, out, func(dir int) error { return unix.Symlinkat(target, dir, text) })
}

// withNewName calls use with the name that a request adds, as an operation of the log.
func (o *createOps) withNewName(h *fuse.InHeader, text string, use func(name changedName) error) error {
	return o.req.withFor(h.Caller, h.NodeId, func(dir *nodes.Node, dirFD int) error {
		if o.tree.Reserved(dir.FID, text) {
			return syscall.EPERM
		}
		o.log.BeginOperation()
		defer o.log.EndOperation()
		if dir.Parked.Load() { // A rollback has removed it, which the kernel does not know.
			return syscall.ENOENT
		}
		return use(changedName{dir: dir, dirFD: dirFD, text: text})
	})
}

// asCreator runs act with a caller's credentials and umask.
func (o *createOps) asCreator(c fuse.Caller, umask uint32, act func() error) error {
	proxy := o.req.proxy
	return proxy.As(proxy.For(c), func() error {
		if err := proxy.SetUmask(umask); err != nil {
			return err
		}
		return act()
	})
}

func (o *createOps) create(h *fuse.InHeader, text string, c creation, out *fuse.EntryOut, act func(dir int) error) error {
	return o.withNewName(h, text, func(name changedName) error {
		operation, err := o.undo.namesOperation(c.entryType, h.Caller, name)
		if err != nil {
			return err
		}
		ev := o.events.inDir(c.entryType, h.Caller, name.dir, text)
		if ev != nil {
			ev.Mode = c.kind
			ev.Target = c.target
		}
		operation.Event = ev
		applied, err := o.mutator.Apply(operation, func(*journal.Op) error {
			return o.asCreator(h.Caller, c.umask, func() error { return act(name.dirFD) })
		})
		if err != nil {
			return err
		}
		f, err := o.tree.StatAt(name.dirFD, text)
		if err == nil {
			describe(ev, &f)
			n, _ := o.table.Hold(name.dir, text, &f, h.Pid)
			noteCreated(n, applied.Op)
			o.cache.replyEntry(n, &f, out)
		}
		finishApplied(&applied)
		return err
	})
}

// openedFile is a file that has just been created, and is open.
type openedFile struct {
	dir     *nodes.Node
	text    string // empty if it has no name
	fd      int
	created *changelog.Event
}

func (o *createOps) createAndOpen(in *fuse.CreateIn, text string, out *fuse.CreateOut) error {
	return o.withNewName(&in.InHeader, text, func(name changedName) error {
		operation, err := o.undo.namesOperation(format.TypeCreate, in.Caller, name)
		if err != nil {
			return err
		}
		ev := o.events.inDir(format.TypeCreate, in.Caller, name.dir, text)
		if ev != nil {
			ev.Mode = unix.S_IFREG
			ev.OpenFlags = in.Flags
		}
		operation.Event = ev
		var fd int
		applied, err := o.mutator.Apply(operation, func(*journal.Op) (err error) {
			fd, err = o.openNew(in, name.dirFD, text, unix.O_CREAT|unix.O_EXCL)
			return err
		})
		// The kernel has checked only that the caller may create a file, so one that has
		// appeared around the mount is not opened. ESTALE makes it look again.
		if errors.Is(err, syscall.EEXIST) && in.Flags&unix.O_EXCL == 0 {
			return syscall.ESTALE
		}
		if err != nil {
			return err
		}
		return o.replyOpened(in, openedFile{dir: name.dir, text: text, fd: fd, created: ev}, &applied, out)
	})
}

// tmpfile makes a file with no name, which has no entry until it is linked.
func (o *createOps) tmpfile(in *fuse.CreateIn, out *fuse.CreateOut) error {
	return o.withNewName(&in.InHeader, "", func(name changedName) error {
		if err := o.guard.mayName(format.TypeCreate, in.Caller, changedName{dir: name.dir, text: "."}); err != nil {
			return err
		}
		var fd int
		applied, err := o.mutator.Apply(mutate.Operation{}, func(*journal.Op) (err error) {
			fd, err = o.openNew(in, name.dirFD, ".", unix.O_TMPFILE|int(in.Flags)&unix.O_EXCL)
			return err
		})
		if err != nil {
			return o.recorder.refuse(o.events.onNode(format.TypeCreate, in.Caller, name.dir), err)
		}
		return o.replyOpened(in, openedFile{dir: name.dir, fd: fd}, &applied, out)
	})
}

// openNew returns a descriptor that is reserved for the caller.
func (o *createOps) openNew(in *fuse.CreateIn, dir int, text string, how int) (fd int, err error) {
	if err := o.fds.Reserve(in.Uid); err != nil {
		return -1, err
	}
	err = o.asCreator(in.Caller, in.Umask, func() (err error) {
		fd, err = unix.Openat(dir, text, int(in.Flags)&passedFlags|how|unix.O_CLOEXEC, in.Mode&0o7777)
		return err
	})
	if err != nil {
		o.fds.Unreserve(in.Uid)
	}
	return fd, err
}

// replyOpened records a new file with its open, and hands it to the kernel.
func (o *createOps) replyOpened(in *fuse.CreateIn, made openedFile, applied *mutate.Applied, out *fuse.CreateOut) error {
	st, err := o.tree.StatAt(made.fd, "")
	if err != nil {
		o.fds.CloseReserved(made.fd, in.Uid)
		finishApplied(applied)
		return err
	}
	text := made.text
	if text == "" {
		text = fmt.Sprintf("#%d", st.Ino) // That is what /proc calls such a file.
	}
	if err := o.filesets.Created(st.FID, tree.Link{Parent: made.dir.FID, Name: text}); err != nil {
		slog.Error("a file that was saved anew has left its filesets", "name", text, "error", err)
	}
	n, _ := o.table.Hold(made.dir, text, &st, in.Pid)
	noteCreated(n, applied.Op)
	n.Mu.Lock()
	defer n.Mu.Unlock()

	f := &nodes.File{Node: n, Name: o.table.TakeName(n, in.Pid), FD: made.fd, Flags: in.Flags, Writer: true}
	term, _ := o.guard.mayChange(n, f.Name) // Its first write is refused, if it comes to that.
	f.Term = uint64(term)
	if made.created != nil {
		describe(made.created, &st)
		f.Opener = made.created.Caller
	} else {
		f.Opener = identify(in.Caller)
	}
	opened := o.events.onFile(format.TypeOpen, f, &st)
	if err := applied.RecordOpened(changelog.Step{Event: opened}, o.writes.intentStep(f, opened, &st)); err != nil {
		o.fds.CloseReserved(made.fd, in.Uid)
		o.table.Release(n, 1)
		return err
	}
	n.Changed = true
	o.files.add(f, opened, true, &out.OpenOut)
	o.cache.replyEntry(n, &st, &out.EntryOut)
	return nil
}

func (o *createOps) link(in *fuse.LinkIn, text string, out *fuse.EntryOut) error {
	return o.req.withFor(in.Caller, in.Oldnodeid, func(n *nodes.Node, fd int) error {
		return o.withNewName(&in.InHeader, text, func(name changedName) error {
			n.Mu.Lock()
			defer n.Mu.Unlock()
			return o.linkLocked(in.Caller, n, fd, name, out)
		})
	})
}

func (o *createOps) linkLocked(c fuse.Caller, n *nodes.Node, fd int, name changedName, out *fuse.EntryOut) error {
	f := tree.File{FID: n.FID}
	if err := unix.Fstat(fd, &f.Stat_t); err != nil {
		return err
	}
	if n.Parked.Load() {
		return syscall.ENOENT
	}
	name.heir = &f
	operation, err := o.undo.namesOperation(format.TypeLink, c, name)
	if err != nil {
		return err
	}
	hadName := f.Nlink > 0
	old := o.table.PeekName(n, c.Pid)
	if hadName {
		o.writes.reportEarlier(n)
		operation.Event = o.linkEvent(c, n, old, name)
	} else { // An O_TMPFILE's first name is its creation, and its writes follow that.
		operation.Event = o.events.inDir(format.TypeCreate, c, name.dir, name.text)
	}
	describe(operation.Event, &f)
	applied, err := o.mutator.Apply(operation, func(*journal.Op) error {
		o.table.TakeName(n, c.Pid) // Not before: a request that undo holds off needs the name again.
		return o.req.proxy.As(o.req.proxy.For(c), func() error {
			return unix.Linkat(unix.AT_FDCWD, tree.FDPath(fd), name.dirFD, name.text, unix.AT_SYMLINK_FOLLOW)
		})
	})
	if err != nil {
		return err
	}
	f.Nlink++
	_ = unix.Fstat(fd, &f.Stat_t) // It has just worked.
	describe(operation.Event, &f)
	finishApplied(&applied)

	if hadName {
		oldDir, oldText := o.table.Split(old)
		o.tree.Hints.Add(n.FID, tree.Link{Parent: oldDir.FID, Name: oldText})
		o.tree.Hints.Add(n.FID, name.link())
	}
	o.table.Hold(name.dir, name.text, &f, c.Pid)
	o.table.AddName(n, name.dir, name.text)
	expireIntents(n)
	o.cache.replyEntry(n, &f, out)
	return nil
}

// linkEvent starts the event of a further name for a file that was reached by old.
func (o *createOps) linkEvent(c fuse.Caller, n *nodes.Node, old *nodes.Name, name changedName) *changelog.Event {
	ev := o.events.inDir(format.TypeLink, c, name.dir, name.text)
	if ev != nil {
		place, _ := o.table.PlaceOf(n, old)
		ev.Target = place.Path
		ev.Aliases = append(o.events.aliases(n), place)
	}
	return ev
}
