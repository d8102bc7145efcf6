package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

func (w *worker) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if isReserved(in.NodeId) {
		out.Attr = w.reservedAttr(in.NodeId)
		return fuse.OK
	}
	forData := in.Flags()&fuse.FUSE_GETATTR_FH != 0 // The kernel asks for its own use of an open file.
	if forData {
		if err := w.noteCachedRead(in); err != nil {
			return status(err)
		}
	}
	err := w.with(in.NodeId, func(n *node, fd int) error { return w.describeFD(n, fd, out) })
	if !forData {
		w.freshenSize(&in.InHeader, &out.Size)
	}
	return status(err)
}

func (fs *FS) describeFD(n *node, fd int, out *fuse.AttrOut) error {
	var st unix.Stat_t
	err := unix.Fstat(fd, &st)
	describeAttr(n, &st, &out.Attr)
	out.SetTimeout(fs.attrTime(n))
	return err
}

// Statx is asked for only by those who want the time of birth.
func (w *worker) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	if isReserved(in.NodeId) {
		attr := w.reservedAttr(in.NodeId)
		at := fuse.SxTime{Sec: attr.Mtime, Nsec: attr.Mtimensec}
		out.Statx = fuse.Statx{
			Mask: unix.STATX_BASIC_STATS, Ino: attr.Ino, Mode: uint16(attr.Mode), Nlink: attr.Nlink, Size: attr.Size,
			Atime: at, Mtime: at, Ctime: at,
		}
		return fuse.OK
	}
	defer w.freshenSize(&in.InHeader, &out.Size)
	return status(w.with(in.NodeId, func(n *node, fd int) error {
		var st unix.Statx_t
		const wanted = unix.STATX_BASIC_STATS | unix.STATX_BTIME
		err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW, wanted, &st)
		out.FromStatx(&st)
		out.Mask, out.Nlink = st.Mask&wanted, n.links(st.Nlink)
		out.SetTimeout(w.attrTime(n))
		return err
	}))
}

var attributes = [...]struct {
	valid   uint32
	changed format.Changed
}{
	{fuse.FATTR_MODE, format.ChangedMode}, {fuse.FATTR_UID, format.ChangedOwner}, {fuse.FATTR_GID, format.ChangedGroup},
	{fuse.FATTR_ATIME, format.ChangedAtime}, {fuse.FATTR_MTIME, format.ChangedMtime}, {fuse.FATTR_SIZE, format.ChangedSize},
}

func (w *worker) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	var changed format.Changed
	for _, a := range attributes {
		if in.Valid&a.valid != 0 {
			changed |= a.changed
		}
	}
	if in.Valid&fuse.FATTR_SIZE != 0 && in.Valid&fuse.FATTR_MTIME_NOW != 0 {
		changed &^= format.ChangedMtime // Truncating sets that, with no need to own the file.
	}
	if f := w.files.get(in.Fh); in.Valid&fuse.FATTR_FH != 0 && f != nil && changed == format.ChangedSize {
		err := w.change(f, in.Caller, edit{data: from(in.Size), frees: true, truncates: true, mayClear: true}, func() error { return unix.Ftruncate(f.fd, int64(in.Size)) })
		if err == nil {
			err = w.describeFD(f.node, f.fd, out)
		}
		return status(err)
	}
	return status(w.changing(&in.InHeader, func(n *node, fd int) error {
		f := tree.File{FID: n.fid}
		err := unix.Fstat(fd, &f.Stat_t)
		if err == nil && changed == 0 {
			err = w.clearPrivileges(in.Caller, n, fd, &f)
		} else if err == nil {
			err = w.setAttr(in, changed, n, fd, &f)
		}
		describeAttr(n, &f.Stat_t, &out.Attr)
		out.SetTimeout(w.attrTime(n))
		return err
	}))
}

// setAttr leaves the new attributes in f.
func (w *worker) setAttr(in *fuse.SetAttrIn, changed format.Changed, n *node, fd int, f *tree.File) error {
	w.reportEarlier(n)
	typ, data := format.TypeAttrib, undo.Range{}
	if changed&format.ChangedSize != 0 {
		typ, data = format.TypeWrite, w.cutOff(in.Caller, fd, in.Size)
	}
	op, err := w.beforeRequest(typ, in.Caller, n, fd, edit{data: data})
	if err != nil {
		return err
	}
	defer op.Done(true)
	ev := stamp(w.eventOn(typ, in.Caller, n), op)
	if describe(ev, f); ev != nil {
		ev.Changed = changed
	}
	intent, err := w.try(ev, w.credsFor(in.Caller, f.Mode), func() error { return applyAttr(in, changed, fd) })
	if err != nil {
		return err
	}
	err = unix.Fstat(fd, &f.Stat_t)
	describe(ev, f)
	w.finish(changelog.Step{Event: ev, Settles: intent})
	return err
}

func applyAttr(in *fuse.SetAttrIn, changed format.Changed, fd int) (err error) {
	if changed&(format.ChangedOwner|format.ChangedGroup) != 0 {
		uid, _ := in.GetUID()
		gid, _ := in.GetGID()
		err = unix.Fchownat(fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH)
	}
	if err == nil && changed&format.ChangedMode != 0 {
		err = tree.Chmod(fd, in.Mode&0o7777)
	}
	if err == nil && changed&format.ChangedSize != 0 {
		err = unix.Truncate(tree.FDPath(fd), int64(in.Size))
	}
	if err == nil && changed&(format.ChangedAtime|format.ChangedMtime) != 0 {
		times := []unix.Timespec{
			timespec(changed&format.ChangedAtime != 0, in.Valid&fuse.FATTR_ATIME_NOW != 0, in.Atime, in.Atimensec),
			timespec(changed&format.ChangedMtime != 0, in.Valid&fuse.FATTR_MTIME_NOW != 0, in.Mtime, in.Mtimensec),
		}
		err = unix.UtimesNanoAt(fd, "", times, unix.AT_EMPTY_PATH)
	}
	return err
}

func timespec(set, now bool, sec uint64, nsec uint32) unix.Timespec {
	switch {
	case !set:
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	case now:
		return unix.Timespec{Nsec: unix.UTIME_NOW}
	}
	return unix.Timespec{Sec: int64(sec), Nsec: int64(nsec)}
}

// clearPrivileges answers a request that sets nothing. The kernel sends that for
// chown(-1, -1), and also ahead of a write that will clear set-id bits, which a
// refusal must not stop.
func (w *worker) clearPrivileges(c fuse.Caller, n *node, fd int, f *tree.File) error {
	op, err := w.beforeRequest(format.TypeAttrib, c, n, fd, edit{})
	if err != nil {
		return err
	}
	defer op.Done(true)
	before := f.Mode
	var ev *changelog.Event
	if before&setID != 0 {
		ev = w.eventOn(format.TypeAttrib, c, n)
	}
	if describe(ev, f); ev != nil {
		ev.Changed = format.ChangedMode
	}
	intent, err := w.intend(ev)
	if err != nil {
		return err
	}
	err = w.as(w.exact(c), func() error { return unix.Fchownat(fd, "", -1, -1, unix.AT_EMPTY_PATH) })
	if err == nil {
		err = unix.Fstat(fd, &f.Stat_t)
	}
	if errors.Is(err, syscall.EPERM) && process.InSyscall(c.Pid).Kind != process.CallChown {
		err = nil
	}
	if err != nil {
		return w.refuse(ev, intent, err)
	}
	if describe(ev, f); f.Mode == before {
		ev = nil
	}
	w.finish(changelog.Step{Event: ev, Settles: intent})
	return nil
}
