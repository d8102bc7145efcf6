package mount

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// end is a name that an operation changes; a rename has two.
type end struct {
	dir   *node
	fd    int
	text  string
	child *child     // nil if the name is free
	loses bool       // the child gets no other name for it
	heir  *tree.File // the file that is to get it, if that exists
	seen  uint64     // rollbackSteps before the child was looked for; 0 if that was under the Gate
}

func (w *worker) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldText, newText string) fuse.Status {
	var source, target checkedFile
	return status(w.withFor(in.Caller, in.NodeId, func(oldDir *node, oldFD int) error {
		return w.withFor(in.Caller, in.Newdir, func(newDir *node, newFD int) (err error) {
			from, to := end{dir: oldDir, fd: oldFD, text: oldText, seen: w.rollbackSteps()}, end{dir: newDir, fd: newFD, text: newText}
			if from.child, err = w.holdChild(oldDir, oldFD, oldText); err != nil {
				return w.refuseIn(format.TypeRename, in.Caller, oldDir, oldText, err)
			}
			defer w.forget(from.child.node, 1)
			if to.child, err = w.holdChild(newDir, newFD, newText); err == nil {
				defer w.forget(to.child.node, 1)
			} else if !errors.Is(err, syscall.ENOENT) {
				return w.refuseIn(format.TypeRename, in.Caller, newDir, newText, err)
			}
			if err := cmp.Or(source.same(from.child), target.same(to.child)); err != nil {
				return err
			}
			if oldDir != newDir {
				w.judgeMover(from.child, to.child)
			}
			return w.lockAndRename(in, from, to)
		})
	}))
}

// lockAndRename first reports the writes that happened under the old paths.
func (w *worker) lockAndRename(in *fuse.RenameIn, from, to end) error {
	nodes := []*node{from.child.node}
	if to.child != nil && to.child.node != from.child.node {
		nodes = append(nodes, to.child.node)
	}
	slices.SortFunc(nodes, func(a, b *node) int { return cmp.Compare(a.id, b.id) })
	var err error
	if slices.ContainsFunc(nodes, func(n *node) bool { return n.kind == unix.S_IFDIR }) {
		w.Log.PauseOperations()
		defer w.Log.ResumeOperations()
		w.moves.Add(1)
		err = w.reportDirty(0)
	} else {
		w.Log.BeginOperation()
		defer w.Log.EndOperation()
	}
	for _, n := range nodes {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.moved()
		for _, f := range n.writers {
			err = cmp.Or(err, w.report(f))
		}
	}
	if to.dir.parked.Load() {
		err = syscall.ENOENT
	}
	if err != nil {
		return err
	}
	if to.child == nil || in.Flags&unix.RENAME_EXCHANGE != 0 || len(nodes) == 1 {
		return w.rename(in, from, to)
	}
	takeover, err := w.Filesets.PrepareTakeover(to.child.FID, from.child.FID)
	if err != nil {
		return err
	}
	to.loses = true
	err = w.losing(to.child, to.dir, to.text, func() error { return w.rename(in, from, to) })
	finishTakeover(takeover, err == nil, to.child.lastLink())
	return err
}

func finishTakeover(t *fileset.Takeover, renamed, lastLink bool) {
	if err := t.Finish(renamed, lastLink); err != nil {
		slog.Error("a fileset keeps a member that it no longer needs", "error", err)
	}
}

func (w *worker) rename(in *fuse.RenameIn, from, to end) error {
	exchange := in.Flags&unix.RENAME_EXCHANGE != 0
	ev := w.eventIn(format.TypeRename, in.Caller, to.dir, to.text)
	if describe(ev, &from.child.File); ev != nil {
		ev.SetOldPlace(w.nodes.placeIn(w.Tree.Dir, from.dir, from.text))
		if ev.Aliases = w.aliases(from.child.node); to.child != nil {
			if ev.Other, ev.Flags = to.child.FID, format.FlagReplaced; exchange {
				ev.Flags = format.FlagExchange
			}
		}
	}
	var whiteout *changelog.Event
	if in.Flags&unix.RENAME_WHITEOUT != 0 {
		whiteout = w.eventIn(format.TypeCreate, in.Caller, from.dir, from.text)
	}
	if to.heir = &from.child.File; exchange && to.child != nil {
		from.heir = &to.child.File
	}
	op, err := w.beforeNames(format.TypeRename, in.Caller, from, to)
	if err != nil {
		return err
	}
	whiteoutIntent, err := w.intend(whiteout)
	if err != nil {
		op.Done(false)
		return err
	}
	creds := w.creds(in.Caller)
	intent, err := w.try(stamp(ev, op), creds, func() error {
		if op.ParksDir() {
			if err := w.parkDir(op, to.fd, creds); err != nil {
				return err
			}
		}
		return unix.Renameat2(from.fd, from.text, to.fd, to.text, uint(in.Flags))
	})
	if to.child.done(op, err); err != nil {
		w.finish(changelog.Step{Settles: whiteoutIntent})
		return err
	}
	if ev != nil && ev.Flags == format.FlagReplaced && to.child.lastLink() {
		ev.Flags |= format.FlagLastLink
	}
	w.describeAt(ev, to)
	w.describeAt(whiteout, from)
	w.finish(changelog.Step{Event: ev, Settles: intent}, changelog.Step{Event: whiteout, Settles: whiteoutIntent})

	for _, e := range []end{from, to} { // A change by another of its names must find this one.
		if e.heir != nil && !e.heir.IsDir() && e.heir.Nlink > 1 {
			w.Tree.Hints.Add(e.heir.FID, tree.Link{Parent: e.dir.fid, Name: e.text})
		}
	}
	w.Filesets.Renamed(from.child.FID, tree.Link{Parent: from.dir.fid, Name: from.text}, tree.Link{Parent: to.dir.fid, Name: to.text})
	dead, _ := w.nodes.rename(from.child.node, from.dir, from.text, to.dir, to.text)
	if w.fds.drop(dead...); exchange && to.child != nil {
		dead, _ = w.nodes.rename(to.child.node, to.dir, to.text, from.dir, from.text)
		w.fds.drop(dead...)
	}
	return nil
}

func (fs *FS) describeAt(ev *changelog.Event, at end) {
	if ev == nil {
		return
	}
	if f, err := fs.Tree.StatAt(at.fd, at.text); err == nil {
		describe(ev, &f)
	}
}
