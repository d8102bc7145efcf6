package restore

// These are the runner's operations on names. Each runs while all others are paused.

import (
	"context"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// withName calls use with a name as it stands.
func (r *runner) withName(link tree.Link, use func(journal.Name) error) error {
	dirPlace, err := r.placeOfDir(link.Parent)
	if err != nil {
		return err
	}
	return r.tree.With(link.Parent, func(fd int) error {
		name := journal.Name{Place: dirPlace.Below(link.Parent, link.Name), DirFD: fd}
		f, err := r.tree.StatAt(fd, link.Name)
		if err == nil {
			name.Before = &f
		} else if !tree.IsGone(err) {
			return err
		}
		return use(name)
	})
}

// placeOfDir remembers its last answer, as long as no user can have moved that directory since.
func (r *runner) placeOfDir(dir format.FID) (tree.Place, error) {
	if dir == r.lastDir {
		isTop := len(r.lastPlace.Above) == 0
		if r.plan.batch || isTop || r.journal.Coverage().Covers(format.FID{}, r.lastPlace) {
			return r.lastPlace, nil
		}
	}
	place, err := r.tree.PlaceOfDir(dir)
	if err != nil {
		r.lastDir = format.FID{}
		return tree.Place{}, err
	}
	r.lastDir = dir
	r.lastPlace = place
	return place, nil
}

func (r *runner) event(t format.Type, f *tree.File, place tree.Place) *changelog.Event {
	ev := &changelog.Event{Entry: format.Entry{Type: t, Caller: r.actor.Caller, Cookie: r.actor.Cookie}}
	if r.undoing {
		ev.Flags = format.FlagRollback
	}
	f.Describe(&ev.Entry)
	ev.SetPlace(place)
	if f.Nlink > 1 && !f.IsDir() {
		ev.Aliases = r.log.Aliases(f.FID)
	}
	return ev
}

// perform applies and records one operation. Its entry describes the file as the act has left it.
func (r *runner) perform(operation mutate.Operation, act func(*journal.Op) error) error {
	operation.By = r.actor
	applied, err := r.mutator.Apply(operation, act)
	if err != nil {
		return err
	}
	if ev := operation.Event; ev.Type != format.TypeUnlink && r.log.Wants(ev.Mask()) {
		r.describeAgain(ev)
	}
	return applied.Record()
}

// describeAgain prefers the look by name, which is the cheaper one.
func (r *runner) describeAgain(ev *changelog.Event) {
	f, err := r.tree.StatLink(tree.Link{Parent: ev.Parent, Name: tree.Base(ev.Path)})
	if err != nil || f.FID != ev.FID {
		f, err = r.tree.Stat(ev.FID)
	}
	if err == nil {
		f.Describe(&ev.Entry)
	}
}

// remove removes a name. Its file's place in filesets passes to heir, unless that is zero.
func (r *runner) remove(link tree.Link, heir format.FID) error {
	return r.withName(link, func(n journal.Name) error {
		f := n.Before
		if f == nil {
			return nil
		}
		n.Loses = true
		ev := r.event(format.TypeUnlink, f, n.Place)
		ev.Stat.Nlink--
		if f.IsDir() || f.Nlink == 1 {
			ev.Flags |= format.FlagLastLink
			ev.Stat.Nlink = 0
		}
		operation := mutate.Operation{Images: mutate.OfName(n), Event: ev}
		if !heir.IsZero() {
			operation.Takeover = mutate.Replacing(f, heir)
		}

		err := r.perform(operation, func(op *journal.Op) error {
			switch {
			case op.ParksDir():
				return op.ParkDir()
			case f.IsDir():
				return unix.Unlinkat(n.DirFD, link.Name, unix.AT_REMOVEDIR)
			}
			return unix.Unlinkat(n.DirFD, link.Name, 0)
		})
		if err == nil {
			r.mount.Moved(f, link, tree.Link{})
		}
		return err
	})
}

func (r *runner) rename(from, to tree.Link) error {
	return r.withName(from, func(source journal.Name) error {
		return r.withName(to, func(target journal.Name) error { return r.renameBetween(source, target) })
	})
}

func (r *runner) renameBetween(source, target journal.Name) error {
	f := source.Before
	if f == nil {
		return syscall.ENOENT
	}
	replaced := target.Before
	target.After = f
	target.Loses = replaced != nil

	ev := r.event(format.TypeRename, f, target.Place)
	ev.SetOldPlace(source.Place)
	if replaced != nil {
		ev.Other = replaced.FID
		ev.Flags |= format.FlagReplaced
		if replaced.Nlink == 1 {
			ev.Flags |= format.FlagLastLink
		}
	}

	from := source.Place.Link()
	to := target.Place.Link()
	operation := mutate.Operation{Images: mutate.OfRename(source, target), Event: ev, Takeover: mutate.Replacing(replaced, f.FID)}
	err := r.perform(operation, func(*journal.Op) error { return unix.Renameat(source.DirFD, from.Name, target.DirFD, to.Name) })
	if err != nil {
		return err
	}
	r.lastDir = format.FID{}
	if replaced != nil {
		r.mount.Moved(replaced, to, tree.Link{})
	}
	r.mount.Moved(f, from, to)
	return nil
}

// source returns the segment of a file that has no name in the tree, and its path from the
// journal's directory. The segment is 0 if the file has a name.
func (r *runner) source(fid format.FID) (journal.SegmentID, string) {
	getsFirstName := len(r.plan.layout.OldLinks(fid)) == r.wanted[fid]+1
	if name := r.plan.staged[fid]; name != "" && getsFirstName {
		return r.stage, r.stage.Path(name)
	}
	segment := r.journal.Segments.ParkedIn(fid)
	return segment, segment.Path(journal.ParkedName(fid))
}

// bringBack gives a free name to a parked or staged file, or to one that has another name.
func (r *runner) bringBack(fid format.FID, link tree.Link) error {
	return r.tree.With(fid, func(fd int) error {
		f, err := r.tree.StatAt(fd, "")
		if err != nil {
			return err
		}
		return r.withName(link, func(n journal.Name) error {
			n.After = &f
			if err := r.bringTo(n, fd); err != nil {
				return err
			}
			r.mount.Moved(&f, tree.Link{}, link)
			return nil
		})
	})
}

// bringTo gives a name to its After, which is open as fd.
func (r *runner) bringTo(n journal.Name, fd int) error {
	f := n.After
	name := n.Place.Link().Name
	ev := r.event(format.TypeCreate, f, n.Place)
	operation := mutate.Operation{Images: mutate.OfName(n), Event: ev}

	segment, source := r.source(f.FID)
	if segment == 0 {
		ev.Type = format.TypeLink
		if _, places, err := r.tree.Locate(context.Background(), f.FID, tree.OneName); err == nil {
			ev.Target = places[0].Path
			ev.Aliases = places
		}
		return r.perform(operation, func(*journal.Op) error { return unix.Linkat(fd, "", n.DirFD, name, unix.AT_EMPTY_PATH) })
	}

	if f.Mode&unix.S_IFMT == unix.S_IFLNK {
		ev.Type = format.TypeLink
		// After an error the entry has no target.
		ev.Target, _ = tree.Readlink(fd)
	}
	err := r.perform(operation, func(*journal.Op) error {
		return unix.Renameat2(r.journal.Dir.FD(), source, n.DirFD, name, unix.RENAME_NOREPLACE)
	})
	if err == nil {
		r.journal.Segments.Charge(segment, -f.Blocks*512)
	}
	return err
}
