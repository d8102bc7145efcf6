package mount

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/mutate"
)

// renaming is a rename whose files have been found.
type renaming struct {
	caller   fuse.Caller
	flags    uint32
	from, to changedName
}

// exchanges reports whether two files swap their names.
func (r *renaming) exchanges() bool { return r.flags&unix.RENAME_EXCHANGE != 0 && r.to.child != nil }

// otherNode returns the node that has the new name, or nil if that is free or the file's own.
func (r *renaming) otherNode() *nodes.Node {
	if r.to.child == nil || r.to.child.node == r.from.child.node {
		return nil
	}
	return r.to.child.node
}

// changesNothing reports whether both names lead to one file, which makes the rename succeed and
// leave both. The kernel sees that by itself, unless a rollback or a batch has changed the names.
func (r *renaming) changesNothing() bool {
	return r.to.child != nil && r.otherNode() == nil && r.flags&unix.RENAME_NOREPLACE == 0
}

// replaces reports whether another file loses the new name.
func (r *renaming) replaces() bool { return r.otherNode() != nil && !r.exchanges() }

func (r *renaming) takeover() mutate.Takeover {
	if !r.replaces() {
		return mutate.Takeover{}
	}
	return mutate.Replacing(&r.to.child.File, r.from.child.FID)
}

func (r *renaming) involvesDir() bool {
	return r.from.child.IsDir() || (r.to.child != nil && r.to.child.IsDir())
}

func (o *nameOps) rename(in *fuse.RenameIn, oldText, newText string) error {
	var source, target checkedFile
	return o.req.withFor(in.Caller, in.NodeId, func(oldDir *nodes.Node, oldDirFD int) error {
		return o.req.withFor(in.Caller, in.Newdir, func(newDir *nodes.Node, newDirFD int) (err error) {
			r := renaming{
				caller: in.Caller,
				flags:  in.Flags,
				from:   changedName{dir: oldDir, dirFD: oldDirFD, text: oldText, version: o.undo.namesVersion()},
				to:     changedName{dir: newDir, dirFD: newDirFD, text: newText},
			}
			r.from.child, err = o.holdChild(r.from)
			if err != nil {
				return o.recorder.refuseIn(format.TypeRename, in.Caller, oldDir, oldText, err)
			}
			defer o.table.Release(r.from.child.node, 1)
			r.to.child, err = o.holdChild(r.to)
			if err == nil {
				defer o.table.Release(r.to.child.node, 1)
			} else if !errors.Is(err, syscall.ENOENT) {
				return o.recorder.refuseIn(format.TypeRename, in.Caller, newDir, newText, err)
			}
			if err := cmp.Or(source.same(r.from.child), target.same(r.to.child)); err != nil {
				return err
			}
			if r.changesNothing() {
				return nil
			}
			if oldDir != newDir {
				o.judgeMover(r.from.child)
				o.judgeMover(r.to.child)
			}
			return o.renameUnderGate(&r)
		})
	})
}

// judgeMover judges the sender for a file, if any, that moves to another directory. Moving a
// directory takes the right to write to it.
func (o *nameOps) judgeMover(c *child) {
	if c == nil || !c.IsDir() || !o.req.proxy.GroupsUnknown() {
		return
	}
	_ = o.tree.With(c.FID, func(fd int) error { // If it is gone, so is the need to judge.
		o.req.proxy.JudgeSender(fd)
		return nil
	})
}

// renameUnderGate pauses all other operations if a directory moves, as that changes their paths.
func (o *nameOps) renameUnderGate(r *renaming) error {
	if !r.involvesDir() {
		o.log.BeginOperation()
		defer o.log.EndOperation()
		return o.lockAndRename(r)
	}
	o.undo.beforePause(r.from, r.to)
	return o.mutator.Paused(r.takeover, func() error {
		o.writes.expireAllIntents()
		if err := o.writes.reportAll(0); err != nil {
			return err
		}
		return o.lockAndRename(r)
	})
}

// lockAndRename first reports the writes that happened under the old paths.
func (o *nameOps) lockAndRename(r *renaming) error {
	first := r.from.child.node
	second := r.otherNode()
	if second != nil && second.ID < first.ID {
		first, second = second, first
	}
	first.Mu.Lock()
	defer first.Mu.Unlock()
	err := o.writes.reportBeforeRename(first)
	if second != nil {
		second.Mu.Lock()
		defer second.Mu.Unlock()
		err = cmp.Or(err, o.writes.reportBeforeRename(second))
	}
	if r.to.dir.Parked.Load() {
		return syscall.ENOENT
	}
	if err != nil {
		return err
	}
	if !r.replaces() {
		return o.renameLocked(r)
	}
	r.to.loses = true
	return o.losing(r.to, func() error { return o.renameLocked(r) })
}

func (o *nameOps) renameLocked(r *renaming) error {
	r.to.heir = &r.from.child.File
	if r.exchanges() {
		r.from.heir = &r.to.child.File
	}
	operation, err := o.undo.namesOperation(format.TypeRename, r.caller, r.from, r.to)
	if err != nil {
		return err
	}
	ev := o.renameEvent(r)
	operation.Event = ev
	operation.Takeover = r.takeover()
	if r.flags&unix.RENAME_WHITEOUT != 0 {
		operation.SideEffect = o.events.inDir(format.TypeCreate, r.caller, r.from.dir, r.from.text)
	}
	applied, err := o.apply(operation, r.caller, r.to, func(bool) error {
		return unix.Renameat2(r.from.dirFD, r.from.text, r.to.dirFD, r.to.text, uint(r.flags))
	})
	if err != nil {
		return err
	}
	if ev != nil && ev.Flags == format.FlagReplaced && r.to.child.lastLink() {
		ev.Flags |= format.FlagLastLink
	}
	o.describeAt(ev, r.to)
	o.describeAt(operation.SideEffect, r.from)
	// This comes first, as it asks whether the file had marks of its own before the takeover.
	o.filesets.Renamed(r.from.child.FID, r.from.link(), r.to.link())
	finishApplied(&applied)

	o.hintLinked(r.from)
	o.hintLinked(r.to)
	o.table.Rename(r.from.child.node, r.from.dir, r.from.text, r.to.dir, r.to.text)
	if r.exchanges() {
		o.table.Rename(r.to.child.node, r.to.dir, r.to.text, r.from.dir, r.from.text)
	}
	return nil
}

func (o *nameOps) renameEvent(r *renaming) *changelog.Event {
	ev := o.events.inDir(format.TypeRename, r.caller, r.to.dir, r.to.text)
	if ev == nil {
		return nil
	}
	describe(ev, &r.from.child.File)
	ev.SetOldPlace(o.table.PlaceIn(r.from.dir, r.from.text))
	ev.Aliases = o.events.aliases(r.from.child.node)
	if r.to.child != nil {
		ev.Other = r.to.child.FID
		ev.Flags = format.FlagReplaced
	}
	if r.exchanges() {
		ev.Flags = format.FlagExchange
	}
	return ev
}

// describeAt gives an event, which may be nil, the attributes of the file that has a name now.
func (o *nameOps) describeAt(ev *changelog.Event, name changedName) {
	if ev == nil {
		return
	}
	if f, err := o.tree.StatAt(name.dirFD, name.text); err == nil {
		describe(ev, &f)
	}
}

// hintLinked notes the new name of a file that has several, as a change by another of them must
// find this one.
func (o *nameOps) hintLinked(name changedName) {
	if f := name.heir; f != nil && !f.IsDir() && f.Nlink > 1 {
		o.tree.Hints.Add(f.FID, name.link())
	}
}
