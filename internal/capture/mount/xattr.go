package mount

import (
	"bytes"
	"errors"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

const accessACL = "system.posix_acl_access"

func (w *worker) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, attr string, dest []byte) (uint32, fuse.Status) {
	if isReserved(h.NodeId) {
		return 0, fuse.ENODATA
	}
	var size int
	err := w.withFor(h.Caller, h.NodeId, func(n *node, fd int) error {
		get := func() (err error) {
			size, err = unix.Getxattr(tree.FDPath(fd), attr, dest)
			return err
		}
		if !strings.HasPrefix(attr, "user.") { // Only these depend on the file's permissions.
			return get()
		}
		err := w.checked(h.Caller, get)
		if errors.Is(err, syscall.EACCES) {
			return w.refuseOn(format.TypeRead, h.Caller, n, err)
		}
		return err
	})
	return uint32(max(size, 0)), status(err)
}

func (w *worker) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	if isReserved(h.NodeId) {
		return 0, fuse.OK
	}
	var size int
	err := w.with(h.NodeId, func(_ *node, fd int) error {
		list := func() (err error) {
			size, err = unix.Listxattr(tree.FDPath(fd), w.scratch)
			return err
		}
		// The file system, not the kernel above us, hides these from the unprivileged.
		if err := list(); err != nil || !bytes.Contains(w.scratch[:size], []byte("trusted.")) {
			return err
		}
		return w.as(w.exact(h.Caller), list)
	})
	if err == nil && copy(dest, w.scratch[:size]) < size {
		err = syscall.ERANGE
	}
	return uint32(max(size, 0)), status(err)
}

func (w *worker) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, attr string, data []byte) fuse.Status {
	return w.changeXattr(&in.InHeader, attr, func(path string) error { return unix.Setxattr(path, attr, data, int(in.Flags)) })
}

func (w *worker) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, attr string) fuse.Status {
	return w.changeXattr(h, attr, func(path string) error { return unix.Removexattr(path, attr) })
}

func (w *worker) changeXattr(h *fuse.InHeader, attr string, act func(path string) error) fuse.Status {
	return status(w.changing(h, func(n *node, fd int) error {
		f := tree.File{FID: n.fid}
		if err := unix.Fstat(fd, &f.Stat_t); err != nil {
			return err
		}
		op, err := w.beforeRequest(format.TypeAttrib, h.Caller, n, fd, edit{})
		if err != nil {
			return err
		}
		defer op.Done(true)
		w.reportEarlier(n)
		ev, before := w.eventOn(format.TypeAttrib, h.Caller, n), f.Mode
		if describe(ev, &f); ev != nil {
			ev.Changed, ev.Xattr = format.ChangedXattr, attr
		}
		creds := w.credsFor(h.Caller, before)
		if attr == "security.capability" && w.Audit {
			// The kernel has demanded the capability, or is clearing the attribute for a write.
			creds.Caps |= 1 << unix.CAP_SETFCAP
		}
		intent, err := w.try(stamp(ev, op), creds, func() error { return act(tree.FDPath(fd)) })
		if err != nil {
			return err
		}
		_ = unix.Fstat(fd, &f.Stat_t) // It has just worked.
		if describe(ev, &f); ev != nil && f.Mode != before {
			ev.Changed |= format.ChangedMode
		}
		w.finish(changelog.Step{Event: ev, Settles: intent})
		if attr == accessACL {
			_ = w.device.InvalidateAttrs(n.id) // It fails only if nothing is cached.
		}
		return nil
	}))
}
