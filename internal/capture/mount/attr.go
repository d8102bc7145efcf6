package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/access"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// attrOps handles the requests that read or change a file's attributes, extended ones included.
type attrOps struct {
	req      *request
	table    *nodes.Table
	mutator  *mutate.Mutator
	events   *eventBuilder
	recorder *recorder
	guard    *peerGuard
	undo     *undoHooks
	writes   *writeTracker
	files    *openFiles
	cache    *kernelCache
	master   *masterWaiter
	reserved *reservedDir
}

// checkAccess answers access(2) and chdir(2), which the kernel sends only with Audit.
func (o *attrOps) checkAccess(in *fuse.AccessIn) error {
	if isReserved(in.NodeId) {
		if in.Mask&unix.W_OK != 0 {
			return syscall.EACCES
		}
		return nil
	}
	return o.req.withFor(in.Caller, in.NodeId, func(n *nodes.Node, fd int) error {
		err := o.req.proxy.Check(in.Caller, fd, in.Mask)
		return o.recorder.refuseOn(format.TypeOpen, in.Caller, n, err)
	})
}

func (o *attrOps) getAttr(in *fuse.GetAttrIn, out *fuse.AttrOut) error {
	if isReserved(in.NodeId) {
		out.Attr = o.reserved.attr(in.NodeId)
		return nil
	}
	forData := in.Flags()&fuse.FUSE_GETATTR_FH != 0 // The kernel asks for its own use of an open file.
	if forData {
		if err := o.files.noteCachedRead(in); err != nil {
			return err
		}
	}
	err := o.req.with(in.NodeId, func(n *nodes.Node, fd int) error { return o.cache.replyCurrentAttr(n, fd, out) })
	if !forData {
		o.master.freshenSize(&in.InHeader, &out.Size)
	}
	return err
}

// statx is asked for only by those who want the time of birth.
func (o *attrOps) statx(in *fuse.StatxIn, out *fuse.StatxOut) error {
	if isReserved(in.NodeId) {
		out.Statx = o.reserved.statx(in.NodeId)
		return nil
	}
	err := o.req.with(in.NodeId, func(n *nodes.Node, fd int) error {
		const wanted = unix.STATX_BASIC_STATS | unix.STATX_BTIME
		var st unix.Statx_t
		err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW, wanted, &st)
		out.FromStatx(&st)
		out.Mask = st.Mask & wanted
		out.Nlink = n.VisibleLinks(st.Nlink)
		out.SetTimeout(o.cache.attrTimeout(n))
		return err
	})
	o.master.freshenSize(&in.InHeader, &out.Size)
	return err
}

// attrChange is a request to change attributes of a node, whose lock it holds.
type attrChange struct {
	caller fuse.Caller
	node   *nodes.Node
	fd     int
	name   *nodes.Name // by which the caller has come
	file   tree.File   // the attributes as they were last read
}

func (c *attrChange) stat() error { return unix.Fstat(c.fd, &c.file.Stat_t) }

// begin reads a node's attributes for a request that is to change them.
func (o *attrOps) begin(c fuse.Caller, n *nodes.Node, fd int) (attrChange, error) {
	change := attrChange{caller: c, node: n, fd: fd, name: o.table.PeekName(n, c.Pid), file: tree.File{FID: n.FID}}
	err := change.stat()
	return change, err
}

// event starts the event of a change.
func (o *attrOps) event(c *attrChange, t format.Type, changed format.Changed) *changelog.Event {
	ev := o.events.onName(t, c.caller, c.node, c.name)
	if ev != nil {
		describe(ev, &c.file)
		ev.Changed = changed
	}
	return ev
}

// mayChange records a refusal by the volume's peers.
func (o *attrOps) mayChange(c *attrChange, t format.Type) error {
	if _, err := o.guard.mayChange(c.node, c.name); err != nil {
		return o.recorder.refuse(o.events.onNode(t, c.caller, c.node), err)
	}
	return nil
}

// apply runs act, which may destroy this range of the file's data.
func (o *attrOps) apply(c *attrChange, ev *changelog.Event, data journal.Range, act func() error) (mutate.Applied, error) {
	operation := mutate.Operation{
		By:            o.undo.actor(c.caller),
		Images:        o.undo.fileImages(c.node, c.name, c.fd, edit{data: data}),
		Event:         ev,
		RecordFailure: true,
	}
	return o.mutator.Apply(operation, func(*journal.Op) error {
		if ev != nil {
			o.table.TakeName(c.node, c.caller.Pid) // Not before: a request that undo holds off needs the name again.
		}
		return act()
	})
}

var attributeBits = [...]struct {
	valid   uint32
	changed format.Changed
}{
	{valid: fuse.FATTR_MODE, changed: format.ChangedMode},
	{valid: fuse.FATTR_UID, changed: format.ChangedOwner},
	{valid: fuse.FATTR_GID, changed: format.ChangedGroup},
	{valid: fuse.FATTR_ATIME, changed: format.ChangedAtime},
	{valid: fuse.FATTR_MTIME, changed: format.ChangedMtime},
	{valid: fuse.FATTR_SIZE, changed: format.ChangedSize},
}

// changedBy returns the attributes that a request sets.
func changedBy(in *fuse.SetAttrIn) (changed format.Changed) {
	for _, bit := range attributeBits {
		if in.Valid&bit.valid != 0 {
			changed |= bit.changed
		}
	}
	if in.Valid&fuse.FATTR_SIZE != 0 && in.Valid&fuse.FATTR_MTIME_NOW != 0 {
		changed &^= format.ChangedMtime // Truncating sets that, with no need to own the file.
	}
	return changed
}

func (o *attrOps) setAttr(in *fuse.SetAttrIn, out *fuse.AttrOut) error {
	return o.req.withLocked(&in.InHeader, func(n *nodes.Node, fd int) error {
		change, err := o.begin(in.Caller, n, fd)
		if err != nil {
			return err
		}
		if changed := changedBy(in); changed != 0 {
			err = o.set(&change, in, changed)
		} else {
			err = o.clearPrivileges(&change)
		}
		o.cache.replyAttr(n, &change.file.Stat_t, out)
		return err
	})
}

func (o *attrOps) set(c *attrChange, in *fuse.SetAttrIn, changed format.Changed) error {
	o.writes.reportEarlier(c.node)
	entryType := format.TypeAttrib
	var data journal.Range
	if changed&format.ChangedSize != 0 {
		entryType = format.TypeWrite
		data = o.req.truncatedRange(c.caller, c.fd, in.Size)
	}
	if err := o.mayChange(c, entryType); err != nil {
		return err
	}
	ev := o.event(c, entryType, changed)
	proxy := o.req.proxy
	applied, err := o.apply(c, ev, data, func() error {
		return proxy.As(proxy.ForFile(c.caller, c.file.Mode), func() error { return setBackingAttr(c.fd, in, changed) })
	})
	if err != nil {
		return err
	}
	err = c.stat()
	describe(ev, &c.file)
	finishApplied(&applied)
	return err
}

func setBackingAttr(fd int, in *fuse.SetAttrIn, changed format.Changed) error {
	if changed&(format.ChangedOwner|format.ChangedGroup) != 0 {
		uid, _ := in.GetUID()
		gid, _ := in.GetGID()
		if err := unix.Fchownat(fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
			return err
		}
	}
	if changed&format.ChangedMode != 0 {
		if err := tree.Chmod(fd, in.Mode&0o7777); err != nil {
			return err
		}
	}
	if changed&format.ChangedSize != 0 {
		if err := unix.Truncate(tree.FDPath(fd), int64(in.Size)); err != nil {
			return err
		}
	}
	if changed&(format.ChangedAtime|format.ChangedMtime) == 0 {
		return nil
	}
	times := []unix.Timespec{
		timespec(changed&format.ChangedAtime != 0, in.Valid&fuse.FATTR_ATIME_NOW != 0, in.Atime, in.Atimensec),
		timespec(changed&format.ChangedMtime != 0, in.Valid&fuse.FATTR_MTIME_NOW != 0, in.Mtime, in.Mtimensec),
	}
	return unix.UtimesNanoAt(fd, "", times, unix.AT_EMPTY_PATH)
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
func (o *attrOps) clearPrivileges(c *attrChange) error {
	if err := o.mayChange(c, format.TypeAttrib); err != nil {
		return err
	}
	oldMode := c.file.Mode
	var ev *changelog.Event
	if oldMode&access.SetID != 0 {
		ev = o.event(c, format.TypeAttrib, format.ChangedMode)
	}
	proxy := o.req.proxy
	applied, err := o.apply(c, ev, journal.Range{}, func() error {
		err := proxy.As(proxy.Exact(c.caller), func() error { return unix.Fchownat(c.fd, "", -1, -1, unix.AT_EMPTY_PATH) })
		if err == nil {
			return c.stat()
		}
		if errors.Is(err, syscall.EPERM) && process.InSyscall(c.caller.Pid).Kind != process.CallChown {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	if c.file.Mode == oldMode {
		applied.Discard()
		return nil
	}
	describe(ev, &c.file)
	finishApplied(&applied)
	return nil
}
