package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
)

// remove handles an unlink or, with AT_REMOVEDIR in flags, an rmdir.
func (o *nameOps) remove(h *fuse.InHeader, text string, flags int) error {
	var checked checkedFile
	return o.req.withFor(h.Caller, h.NodeId, func(dir *nodes.Node, dirFD int) (err error) {
		name := changedName{dir: dir, dirFD: dirFD, text: text, loses: true, version: o.undo.namesVersion()}
		name.child, err = o.holdChild(name)
		if err != nil {
			return o.recorder.refuseIn(format.TypeUnlink, h.Caller, dir, text, err)
		}
		n := name.child.node
		defer o.table.Release(n, 1)
		if err := checked.same(name.child); err != nil {
			return err
		}
		o.recorder.lock(n)
		defer o.recorder.unlock(n)
		o.writes.reportEarlier(n)
		return o.losing(name, func() error { return o.removeLocked(h.Caller, name, flags) })
	})
}

func (o *nameOps) removeLocked(c fuse.Caller, name changedName, flags int) error {
	operation, err := o.undo.namesOperation(format.TypeUnlink, c, name)
	if err != nil {
		return err
	}
	ev := o.events.inDir(format.TypeUnlink, c, name.dir, name.text)
	if ev != nil {
		describe(ev, &name.child.File)
		ev.Aliases = o.events.aliases(name.child.node)
	}
	operation.Event = ev
	applied, err := o.apply(operation, c, name, func(dirParked bool) error {
		if dirParked {
			return nil
		}
		return unix.Unlinkat(name.dirFD, name.text, flags)
	})
	if err != nil {
		return err
	}
	if ev != nil {
		ev.Stat.Nlink--
		if name.child.lastLink() {
			ev.Flags = format.FlagLastLink
			ev.Stat.Nlink = 0
		}
	}
	finishApplied(&applied)
	return nil
}
