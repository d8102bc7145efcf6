package undo

import (
	"cmp"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// work is how a file differs from its image.
type work struct {
	file    tree.File
	content bool
	changed format.Changed
	xattrs  tree.Xattrs // those to end with
}

func (u *Undo) workOn(r repair, fd int) (w work, err error) {
	if w.file, err = u.cfg.Tree.StatAt(fd, ""); err != nil {
		return w, err
	}
	now, then := AttributesOf(&w.file.Stat_t), r.Attrs
	differs := func(what format.Changed, is bool) {
		if is {
			w.changed |= what
		}
	}
	differs(format.ChangedAtime, now.Atime != then.Atime)
	if differs(format.ChangedMtime, now.Mtime != then.Mtime); r.timesOnly {
		return w, nil
	}
	differs(format.ChangedMode, now.Mode != then.Mode)
	differs(format.ChangedOwner, now.Owner != then.Owner)
	differs(format.ChangedGroup, now.Group != then.Group)
	regular := then.Mode&unix.S_IFMT == unix.S_IFREG
	differs(format.ChangedSize, regular && now.Size != then.Size)
	w.content = regular && (now.Size != then.Size || len(r.pieces) > 0)
	if w.content && w.changed&(format.ChangedSize|format.ChangedMtime) == 0 { // It may be rolled back already.
		if w.content, err = u.dataDiffers(r.fileHistory); err != nil {
			return w, err
		}
	}
	if r.xattrs == nil { // No change that could touch them was recorded.
		return w, nil
	}
	if w.xattrs, err = u.savedXattrs(r.xattrs); err != nil {
		return w, err
	}
	have, err := tree.ReadXattrs(fd)
	differs(format.ChangedXattr, !w.xattrs.Matches(have))
	return w, err
}

// repair puts a file's contents and attributes back. It has its old name by now.
func (r *runner) repair(job repair) error {
	return r.tree.With(job.FID, func(fd int) error {
		w, err := r.undo.workOn(job, fd)
		if err != nil || (!w.content && w.changed == 0) {
			return err
		}
		if job.link.Parent.IsZero() {
			return r.repairAt(job, fd, w, tree.Place{Path: r.tree.Dir})
		}
		return r.at(job.link, func(n Name) error { return r.repairAt(job, fd, w, n.Place) })
	})
}

func (r *runner) repairAt(job repair, fd int, w work, place tree.Place) error {
	ev := r.event(format.TypeAttrib, &w.file, place)
	change := Change{FID: job.FID, FD: fd, Place: place, Linked: !w.file.IsDir() && w.file.Nlink > 1, Track: &Track{}}
	sets := r.undo.setsOf(change)
	saving := func(data Range, act func() error) error {
		// Truncating saves a block that stays. A wrong image of it would show as a difference.
		change.Data, change.exact = data, data.End == Everything.End
		op, err := r.undo.beforeChange(change, sets, &r.actor)
		if err == nil {
			err = act()
			op.Done(err == nil)
		}
		return err
	}
	defer r.mount.Changed(job.FID)
	setAttributes := func() error {
		return saving(Range{}, func() error {
			return restoreAttributes(fd, job.Attrs, w.changed, w.xattrs, !job.timesOnly && job.xattrs != nil)
		})
	}
	// In a batch, times that only follow from another change are no event of their own.
	quiet := r.flags&format.FlagRollback == 0 && (w.content || job.Flags&incidental != 0) &&
		w.changed&^(format.ChangedAtime|format.ChangedMtime|format.ChangedSize) == 0
	if w.content {
		write := *ev
		write.Type, write.Changed = format.TypeWrite, w.changed&format.ChangedSize
		err := r.perform(nil, &write, func() error {
			if err := r.restoreData(job, saving); err != nil || !quiet {
				return err
			}
			return setAttributes()
		})
		if w.changed |= format.ChangedMtime; err != nil || quiet {
			return err
		}
	}
	if ev.Changed = w.changed &^ format.ChangedSize; quiet {
		return setAttributes()
	}
	return r.perform(nil, ev, setAttributes)
}

func (r *runner) restoreData(job repair, saving func(Range, func() error) error) error {
	fd, err := r.tree.Open(job.FID, unix.O_WRONLY)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	size := job.Attrs.Size
	err = saving(Range{size, Everything.End}, func() error { return unix.Ftruncate(fd, size) })
	for i := 0; i < len(job.pieces) && err == nil; i++ {
		p := job.pieces[i]
		end := p.Offset + p.Length
		err = saving(Range{p.Offset, end}, func() error {
			if p.Saved != hole {
				data, err := r.undo.openData(p.segment)
				if err != nil {
					return err
				}
				defer data.Close()
				return tree.CopyRange(int(data.Fd()), p.Saved, fd, p.Offset, p.Length)
			}
			if end == size { // A last block is freed only if all of it is punched.
				return tree.Punch(fd, p.Offset, p.Length+blockSize)
			}
			return tree.Punch(fd, p.Offset, p.Length)
		})
	}
	return err
}

// restoreAttributes goes in an order in which no step undoes another: a change of owner
// clears set-id bits and capabilities, and an ACL sets the mode.
func restoreAttributes(fd int, a Attributes, changed format.Changed, xattrs tree.Xattrs, withXattrs bool) (err error) {
	if changed&(format.ChangedOwner|format.ChangedGroup) != 0 {
		err = unix.Fchownat(fd, "", int(a.Owner), int(a.Group), unix.AT_EMPTY_PATH)
	}
	if err == nil && withXattrs {
		err = xattrs.Apply(fd)
	}
	if err == nil && changed&^(format.ChangedAtime|format.ChangedMtime) != 0 && a.Mode&unix.S_IFMT != unix.S_IFLNK {
		err = tree.Chmod(fd, a.Mode&0o7777)
	}
	times := []unix.Timespec{{Sec: a.Atime.Sec, Nsec: int64(a.Atime.Nsec)}, {Sec: a.Mtime.Sec, Nsec: int64(a.Mtime.Nsec)}}
	return cmp.Or(err, unix.UtimesNanoAt(fd, "", times, unix.AT_EMPTY_PATH))
}
