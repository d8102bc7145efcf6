package mount

import (
	"bytes"
	"errors"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/access"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

func (o *attrOps) getXattr(h *fuse.InHeader, attr string, dest []byte) (size int, err error) {
	if isReserved(h.NodeId) {
		return 0, syscall.ENODATA
	}
	err = o.req.withFor(h.Caller, h.NodeId, func(n *nodes.Node, fd int) error {
		get := func() (err error) {
			size, err = unix.Getxattr(tree.FDPath(fd), attr, dest)
			return err
		}
		if !strings.HasPrefix(attr, "user.") { // Only these depend on the file's permissions.
			return get()
		}
		err := o.req.proxy.Checked(h.Caller, get)
		if errors.Is(err, syscall.EACCES) {
			return o.recorder.refuseOn(format.TypeRead, h.Caller, n, err)
		}
		return err
	})
	return size, err
}

func (o *attrOps) listXattrs(h *fuse.InHeader, dest []byte) (size int, err error) {
	if isReserved(h.NodeId) {
		return 0, nil
	}
	names := o.req.scratch
	err = o.req.with(h.NodeId, func(_ *nodes.Node, fd int) error {
		list := func() (err error) {
			size, err = unix.Listxattr(tree.FDPath(fd), names)
			return err
		}
		if err := list(); err != nil {
			return err
		}
		// The file system, not the kernel above us, hides these from the unprivileged.
		if bytes.Contains(names[:size], []byte("trusted.")) {
			return o.req.proxy.As(o.req.proxy.Exact(h.Caller), list)
		}
		return nil
	})
	if err == nil && copy(dest, names[:size]) < size {
		err = syscall.ERANGE
	}
	return size, err
}

func (o *attrOps) setXattr(in *fuse.SetXAttrIn, attr string, data []byte) error {
	return o.changeXattr(&in.InHeader, attr, func(path string) error {
		return unix.Setxattr(path, attr, data, int(in.Flags))
	})
}

func (o *attrOps) removeXattr(h *fuse.InHeader, attr string) error {
	return o.changeXattr(h, attr, func(path string) error { return unix.Removexattr(path, attr) })
}

func (o *attrOps) changeXattr(h *fuse.InHeader, attr string, act func(path string) error) error {
	return o.req.withLocked(h, func(n *nodes.Node, fd int) error {
		change, err := o.begin(h.Caller, n, fd)
		if err != nil {
			return err
		}
		if err := o.mayChange(&change, format.TypeAttrib); err != nil {
			return err
		}
		o.writes.reportEarlier(n)
		ev := o.event(&change, format.TypeAttrib, format.ChangedXattr)
		if ev != nil {
			ev.Xattr = attr
		}
		oldMode := change.file.Mode
		applied, err := o.apply(&change, ev, journal.Range{}, func() error {
			return o.req.proxy.As(o.xattrCreds(h.Caller, attr, oldMode), func() error { return act(tree.FDPath(fd)) })
		})
		if err != nil {
			return err
		}
		_ = change.stat() // It has just worked.
		describe(ev, &change.file)
		if ev != nil && change.file.Mode != oldMode {
			ev.Changed |= format.ChangedMode
		}
		finishApplied(&applied)
		if attr == access.ACLName {
			o.cache.dropAttrs(n)
		}
		return nil
	})
}

func (o *attrOps) xattrCreds(c fuse.Caller, attr string, mode uint32) process.Credentials {
	creds := o.req.proxy.ForFile(c, mode)
	if attr == "security.capability" && o.req.proxy.Audits() {
		// The kernel has demanded the capability, or is clearing the attribute for a write.
		creds.Caps |= 1 << unix.CAP_SETFCAP
	}
	return creds
}
