package move

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// replicator takes files into the volume, as their originators tell it to.
type replicator struct {
	local  *localVolume
	stage  *stagingDir
	notify func(text string)
}

func (r *replicator) probe(req *rpc.ProbeRequest) (*rpc.ProbeReply, error) {
	destination := string(req.GetDestination())
	dir, _, err := r.local.tree.Resolve(path.Dir(destination))
	if err == nil {
		_, _, err = r.examine(tree.Link{Parent: dir.FID, Name: tree.Base(destination)}, !req.GetNoReplace())
	}
	return &rpc.ProbeReply{Uuid: r.local.uuid, Dir: rpc.NewFID(dir.FID)}, err
}

// examine refuses a name that no file can be moved to. It returns the name's place, and the
// file that would be replaced or nil.
func (r *replicator) examine(link tree.Link, replace bool) (tree.Place, *tree.File, error) {
	place, err := r.local.tree.PlaceOfLink(link)
	if err != nil {
		return place, nil, err
	}
	replaced, err := r.replacedAt(link, replace)
	if err != nil {
		return place, nil, withPath(place, err)
	}
	return place, replaced, r.local.mayName(place, replaced)
}

func (r *replicator) replacedAt(link tree.Link, replace bool) (*tree.File, error) {
	isName := link.Name != "" && link.Name != "." && link.Name != ".."
	if !isName || r.local.tree.Reserved(link.Parent, link.Name) {
		return nil, syscall.EINVAL
	}
	f, err := r.local.tree.StatLink(link)
	switch {
	case errors.Is(err, syscall.ENOENT):
		return nil, nil
	case err != nil:
		return nil, err
	case f.IsDir():
		return nil, syscall.EISDIR
	case !replace:
		return nil, syscall.EEXIST
	}
	return &f, nil
}

func (r *replicator) settle(req *rpc.SettleRequest) error {
	if req.GetUuid() != r.local.uuid {
		return format.Errorf(syscall.ENODEV, "the file is for another volume")
	}
	raw, _, err := format.Split(req.GetRecord())
	if err != nil {
		return err
	}
	var move format.Entry
	if err := cmp.Or(raw.Decode(&move), r.local.log.Observe(format.Epoch(req.GetEpoch()))); err != nil {
		return err
	}
	dir, err := r.stage.open(true)
	if err != nil {
		return err
	}
	defer dir.Close()
	if !req.GetCommit() {
		return r.stage.callOff(dir, move.Cookie)
	}
	if r.local.mount != nil {
		return r.commit(&arrival{move: &move, stageDir: dir, link: destinationOf(&move)})
	}
	// A watch can only confirm a move that an earlier mount has completed.
	if _, err := r.stage.stat(dir, move.Cookie); errors.Is(err, syscall.ENOENT) {
		return r.local.tree.Sync()
	}
	return ErrNeedsMount
}

// arrival is a decided move whose file is to get its name.
type arrival struct {
	move     *format.Entry
	stageDir *os.File
	link     tree.Link // the name that the file is to get
	// diverted says why link is in lost+found, and is nil if it is the destination.
	diverted error
}

func (a *arrival) mayReplace() bool { return a.move.Flags&mayReplace != 0 }

// commit gives a staged file its name, durably.
func (r *replicator) commit(a *arrival) error {
	foresee := func() mutate.Takeover { return r.takeoverOf(a) }
	place := func(mount restore.Mount) error { return r.place(mount, a) }
	if err := r.local.exclusively(a.link, foresee, place); err != nil {
		return err
	}
	if a.diverted != nil {
		r.notify(fmt.Sprintf("%s could not be moved to %s (%v), and is now %s",
			format.Quote(a.move.OldPath), format.Quote(a.move.Path), format.ErrnoOf(a.diverted),
			format.Quote(r.local.tree.Abs(lostFound+"/"+a.link.Name))))
	}
	return errors.Join(r.local.commit(a.link.Parent), a.stageDir.Sync())
}

// takeoverOf returns the takeover that an arrival would be now. It leaves failures to place.
func (r *replicator) takeoverOf(a *arrival) mutate.Takeover {
	f, err := r.stage.stat(a.stageDir, a.move.Cookie)
	if err != nil {
		return mutate.Takeover{}
	}
	replaced, _ := r.replacedAt(a.link, a.mayReplace())
	return mutate.Replacing(replaced, f.FID)
}

// place renames a staged file to its destination or, if that has become impossible since the
// probe, to lost+found. The file has left its source, so it cannot be refused.
func (r *replicator) place(mount restore.Mount, a *arrival) error {
	f, err := r.stage.stat(a.stageDir, a.move.Cookie)
	if errors.Is(err, syscall.ENOENT) { // It has its name already.
		return nil
	}
	if err != nil {
		return err
	}
	err = r.rename(mount, a, &f)
	if err == nil || mayPass(err) {
		return err
	}
	a.diverted = err
	a.link, err = r.local.lostFoundName(mount, a.move)
	if err != nil {
		return err
	}
	return r.rename(mount, a, &f)
}

// mayPass reports whether time may cure an error, so that the originator should try again.
func mayPass(err error) bool {
	return llog.IsFull(err) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO)
}

// rename moves a staged file into the tree.
func (r *replicator) rename(mount restore.Mount, a *arrival, f *tree.File) error {
	place, replaced, err := r.examine(a.link, a.mayReplace())
	if err != nil {
		return err
	}
	ev := &changelog.Event{Entry: format.Entry{
		Type: format.TypeRename, Cookie: a.move.Cookie, Caller: a.move.Caller, OldPath: a.move.OldPath,
	}}
	f.Describe(&ev.Entry)
	ev.SetPlace(place)
	if replaced != nil {
		ev.Other = replaced.FID
		ev.Flags = format.FlagReplaced
		if replaced.Nlink == 1 {
			ev.Flags |= format.FlagLastLink
		}
	}
	name := journal.Name{Place: place, Before: replaced, After: f, Loses: replaced != nil}
	err = r.local.cross(&changelog.Crossing{Event: ev, Inwards: true}, name, func(dirFD int) error {
		return unix.Renameat(int(a.stageDir.Fd()), stagedName(a.move.Cookie), dirFD, a.link.Name)
	})
	if err != nil {
		return err
	}
	if replaced != nil {
		mount.Moved(replaced, a.link, tree.Link{})
	}
	mount.Moved(f, tree.Link{}, a.link)
	return nil
}
