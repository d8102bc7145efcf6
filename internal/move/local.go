package move

import (
	"fmt"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// localVolume is this server's volume, as both roles use it.
type localVolume struct {
	uuid    string
	tree    *tree.Tree
	log     *changelog.Log
	journal *journal.Journal
	mutator *mutate.Mutator
	mount   capture.SharedFiles // nil for a watch
	// rollbacks is held over each rollback.
	rollbacks sync.Locker
}

// exclusively runs change while no user and no rollback can touch the tree. foresee is as for
// mutate's Paused, and link is the name that is expected to change.
func (v *localVolume) exclusively(link tree.Link, foresee func() mutate.Takeover, change func(restore.Mount) error) error {
	v.rollbacks.Lock()
	defer v.rollbacks.Unlock()
	if place, err := v.tree.PlaceOfLink(link); err == nil {
		v.journal.PrepareAt(place)
	}
	return v.mount.WithoutUsers(func(mount restore.Mount) error {
		return v.mutator.Paused(foresee, func() error { return change(mount) })
	})
}

// cross moves a file into or out of the tree, by changing one name. It belongs inside exclusively.
func (v *localVolume) cross(x *changelog.Crossing, name journal.Name, act func(dirFD int) error) error {
	return v.tree.With(name.Place.Parent(), func(dirFD int) error {
		name.DirFD = dirFD
		operation := mutate.Operation{
			By:       journal.Actor{Origin: journal.Origin{Caller: x.Caller, Cookie: x.Cookie}},
			Images:   mutate.OfName(name),
			Crossing: x,
		}
		if x.Inwards {
			operation.Takeover = mutate.Replacing(name.Before, x.FID)
		}
		applied, err := v.mutator.Apply(operation, func(*journal.Op) error { return act(dirFD) })
		if err != nil {
			return err
		}
		_ = applied.Record() // The change stands, and the commit that follows tells of a failure.
		return nil
	})
}

// commit makes a directory's names durable, with their entries.
func (v *localVolume) commit(dir format.FID) error {
	if err := v.tree.SyncDirs([]format.FID{dir}); err != nil {
		return err
	}
	return v.log.Commit()
}

// mayName refuses a name of a replica or a lent fileset, or one that flags protect. f is the
// file that has it, or nil.
func (v *localVolume) mayName(place tree.Place, f *tree.File) error {
	var fid format.FID
	if f != nil {
		fid = f.FID
	}
	err := v.mount.MayName(place, fid)
	if v.isProtected(fid) || v.isProtected(place.Parent()) {
		err = syscall.EPERM
	}
	return withPath(place, err)
}

// isProtected reports whether a file exists, and is immutable or append-only.
func (v *localVolume) isProtected(fid format.FID) bool {
	var st unix.Statx_t
	err := v.tree.With(fid, func(fd int) error { return unix.Statx(fd, "", unix.AT_EMPTY_PATH, 0, &st) })
	return err == nil && st.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0
}

// withPath names the file that an error, if any, is about.
func withPath(place tree.Place, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", format.Quote(place.Path), err)
}
