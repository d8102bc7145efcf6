package move

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// lostFound is the directory, at the top of the tree, for files whose destinations have become
// impossible.
const lostFound = "lost+found"

// lostFoundName returns a name for a move's file in lost+found, which it makes if need be. Only
// root may enter that directory, as the file's old place may have kept users from it.
func (v *localVolume) lostFoundName(mount restore.Mount, move *format.Entry) (tree.Link, error) {
	place := tree.Place{Path: v.tree.Dir}.Below(v.tree.Root, lostFound)
	dir, err := v.tree.StatLink(place.Link())
	if errors.Is(err, syscall.ENOENT) {
		dir, err = v.makeLostFound(mount, place, move.Caller)
	}
	if err != nil {
		return tree.Link{}, err
	}
	rootOnly := dir.IsDir() && dir.Uid == 0 && dir.Mode&0o077 == 0
	if !rootOnly {
		return tree.Link{}, format.Errorf(syscall.EPERM,
			"its place is gone or taken, and %s is not a directory that only root can enter", format.Quote(place.Path))
	}
	return tree.Link{Parent: dir.FID, Name: "moved-" + stagedName(move.Cookie)}, nil
}

func (v *localVolume) makeLostFound(mount restore.Mount, place tree.Place, who format.Caller) (tree.File, error) {
	if err := v.mayName(place, nil); err != nil {
		return tree.File{}, err
	}
	ev := &changelog.Event{Entry: format.Entry{Type: format.TypeCreate, Caller: who, Mode: unix.S_IFDIR}}
	ev.SetPlace(place)
	operation := mutate.Operation{
		By:     journal.Actor{Origin: journal.Origin{Caller: who}},
		Images: mutate.OfName(journal.Name{Place: place, DirFD: v.tree.FD()}),
		Event:  ev,
	}
	applied, err := v.mutator.Apply(operation, func(*journal.Op) error { return unix.Mkdirat(v.tree.FD(), lostFound, 0o700) })
	if err != nil {
		return tree.File{}, err
	}
	dir, err := v.tree.StatLink(place.Link())
	if err != nil { // It has been removed around the mount.
		applied.Discard()
		return tree.File{}, err
	}
	dir.Describe(&ev.Entry)
	mount.Moved(&dir, tree.Link{}, place.Link())
	return dir, errors.Join(applied.Record(), v.commit(v.tree.Root))
}
