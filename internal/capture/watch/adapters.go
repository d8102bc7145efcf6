package watch

// This file gives the Reconciler the real tree, log and filesets. The interfaces in package
// reconcile say what each method must do.

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// noticeInterval keeps a series of gaps from filling the volume's notices.
const noticeInterval = time.Minute

func newReconciler(cfg Config, queue reconcile.Queue, d detail) *reconcile.Reconciler {
	return reconcile.New(reconcile.Config{
		Layout: reconcile.Layout{
			Root: cfg.Tree.Root, RootPath: cfg.Tree.Dir,
			Top: cfg.Around.Root, TopPath: cfg.Around.Dir,
			State: cfg.State,
		},
		Queue:         queue,
		Tree:          treeAdapter{tree: cfg.Tree},
		FileSystem:    fileSystemAdapter{around: cfg.Around},
		Log:           &logAdapter{log: cfg.Log, notify: cfg.Notify},
		Filesets:      filesetsAdapter{registry: cfg.Filesets, tree: cfg.Tree},
		WithoutRename: d.withoutRename,
	})
}

// treeAdapter is a reconcile.Tree.
type treeAdapter struct{ tree *tree.Tree }

func (a treeAdapter) Stat(fid format.FID) (tree.File, error) { return a.tree.Stat(fid) }

func (a treeAdapter) Readlink(fid format.FID) (target string, err error) {
	err = a.tree.With(fid, func(fd int) (err error) {
		target, err = tree.Readlink(fd)
		return err
	})
	return target, err
}

func (a treeAdapter) Locate(fid format.FID, effort tree.Effort) (tree.File, []tree.Place, error) {
	return a.tree.Locate(context.Background(), fid, effort)
}

func (a treeAdapter) Holds(link tree.Link, fid format.FID) bool { return a.tree.Holds(link, fid) }

func (a treeAdapter) Reserved(dir format.FID, name string) bool { return a.tree.Reserved(dir, name) }

func (a treeAdapter) Hint(fid format.FID, link tree.Link) { a.tree.Hints.Add(fid, link) }

// fileSystemAdapter is a reconcile.FileSystem.
type fileSystemAdapter struct{ around *tree.Tree }

func (a fileSystemAdapter) FIDAt(link tree.Link) (fid format.FID, err error) {
	err = a.around.With(link.Parent, func(dir int) (err error) {
		fid, err = a.around.FIDAt(dir, link.Name)
		return err
	})
	return fid, err
}

func (a fileSystemAdapter) LookUp(dir format.FID, names []string, seen map[tree.Link]unmerge.Lookup) (bool, error) {
	fd, err := a.around.Open(dir, unix.O_PATH)
	if err != nil {
		return false, err
	}
	defer unix.Close(fd)
	for _, name := range names {
		found, err := a.lookUpAt(fd, name)
		if err != nil {
			return false, err
		}
		seen[tree.Link{Parent: dir, Name: name}] = found
	}
	var stat unix.Stat_t
	err = unix.Fstat(fd, &stat)
	return err == nil && stat.Nlink == 0, err
}

func (a fileSystemAdapter) lookUpAt(dir int, name string) (unmerge.Lookup, error) {
	f, err := a.around.StatAt(dir, name)
	if tree.IsGone(err) {
		return unmerge.Lookup{}, nil
	}
	if err != nil && !tree.IsAbsent(err) { // A btrfs subvolume is absent, and comes with no FID.
		return unmerge.Lookup{}, err
	}
	return unmerge.Lookup{Exists: true, Dir: f.IsDir(), Linked: f.Nlink > 1, FID: f.FID}, nil
}

func (a fileSystemAdapter) LinkOfDir(dir format.FID) (tree.Link, error) {
	return a.around.LinkOfDir(dir)
}

func (a fileSystemAdapter) ParentOf(dir format.FID) (parent format.FID, err error) {
	err = a.around.With(dir, func(fd int) (err error) {
		parent, err = a.around.FIDAt(fd, "..")
		if tree.IsAbsent(err) { // The kernel does not let ".." leave the mount.
			return reconcile.ErrUnreachable
		}
		return err
	})
	return parent, err
}

// AwaitChanges lists the directory, which takes the lock that a change holds until its event is queued.
func (a fileSystemAdapter) AwaitChanges(dir format.FID) error {
	fd, err := a.around.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOATIME)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var buf [32]byte
	_, _ = unix.Getdents(fd, buf[:]) // Even a failure has had the lock.
	return nil
}

// logAdapter is a reconcile.Log. It also tells the administrator of gaps.
type logAdapter struct {
	log      *changelog.Log
	notify   func(text string)
	notified time.Time
}

func (a *logAdapter) Wants(mask format.Mask) bool { return a.log.Wants(mask) }

func (a *logAdapter) Selective() bool { return a.log.Selective() }

func (a *logAdapter) Record(steps []changelog.Step) error {
	a.log.BeginOperation()
	defer a.log.EndOperation()
	return a.log.Record(llog.NeedOrdinary, steps...)
}

func (a *logAdapter) RecordCrossing(rename *changelog.Event, inwards bool) error {
	a.log.BeginOperation()
	defer a.log.EndOperation()
	return a.log.RecordCrossing(llog.NeedOrdinary, &changelog.Crossing{Event: rename, Inwards: inwards})
}

func (a *logAdapter) RecordGap(since format.Time, cause error) error {
	reason := reasonOf(cause)
	err := a.log.GapForAll(since, reason)
	if time.Since(a.notified) > noticeInterval {
		a.notified = time.Now()
		a.notify(reason + "; feeds got a gap and a rescan")
	}
	return err
}

func (a *logAdapter) HasRoom() bool { return a.log.Err() == nil && a.log.Catalog().FillReserve() }

func (a *logAdapter) SetBehind(since format.Time) { a.log.SetBehind(since) }

// reasonOf returns what a gap says of its cause.
func reasonOf(cause error) string {
	if llog.IsFull(cause) {
		return "the log's disk was full"
	}
	return cause.Error()
}

// filesetsAdapter is a reconcile.Filesets.
type filesetsAdapter struct {
	registry *fileset.Registry
	tree     *tree.Tree
}

func (a filesetsAdapter) Marked() map[format.FID]string { return a.registry.Marked() }

func (a filesetsAdapter) Find(fid format.FID, path string) (format.FID, tree.Link, error) {
	fid, err := a.registry.Heir(fid, path)
	if err != nil {
		return fid, tree.Link{}, err
	}
	if there, place, err := a.tree.Resolve(path); err == nil && there.FID == fid {
		return fid, place.Link(), nil
	}
	if _, places, err := a.tree.Locate(context.Background(), fid, tree.Known); err == nil {
		return fid, places[0].Link(), nil
	}
	return fid, tree.Link{}, nil
}

func (a filesetsAdapter) PrepareTakeover(replaced, heir format.FID) (reconcile.Takeover, error) {
	takeover, err := a.registry.PrepareTakeover(replaced, heir)
	if takeover == nil { // A nil pointer would not make a nil interface.
		return nil, err
	}
	return takeover, err
}
