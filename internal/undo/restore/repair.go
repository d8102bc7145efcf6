package restore

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// fileRepair puts one file's contents and attributes back.
type fileRepair struct {
	runner *runner
	job    repair
	work   work
	// change describes the file to the journal. Its Track lasts for the whole repair.
	change journal.Change
}

// repair puts a file's contents and attributes back. It has its old name by now.
func (r *runner) repair(job repair) error {
	return r.tree.With(job.file.FID, func(fd int) error {
		w, err := workOn(r.journal, job, fd)
		if err != nil || (!w.content && w.changed == 0) {
			return err
		}
		place := tree.Place{Path: r.tree.Dir}
		if dir := job.link.Parent; !dir.IsZero() {
			if place, err = r.placeOfDir(dir); err != nil {
				return err
			}
			place = place.Below(dir, job.link.Name)
		}

		linked := !w.file.IsDir() && w.file.Nlink > 1
		change := journal.Change{FID: job.file.FID, FD: fd, Place: place, Linked: linked, Track: &journal.Track{}}
		defer r.mount.Changed(job.file.FID)
		return (&fileRepair{runner: r, job: job, work: w, change: change}).run()
	})
}

// run makes a write entry for the contents and an attrib entry for the rest.
func (f *fileRepair) run() error {
	r := f.runner
	attrib := r.event(format.TypeAttrib, &f.work.file, f.change.Place)
	quiet := f.timesAreIncidental()

	if f.work.content {
		write := *attrib
		write.Type = format.TypeWrite
		write.Changed = f.work.changed & format.ChangedSize
		err := r.perform(mutate.Operation{Event: &write}, func(*journal.Op) error {
			if err := f.restoreData(); err != nil || !quiet {
				return err
			}
			return f.restoreAttributes()
		})
		if err != nil || quiet {
			return err
		}
		f.work.changed |= format.ChangedMtime
	}

	if quiet {
		return f.restoreAttributes()
	}
	attrib.Changed = f.work.changed &^ format.ChangedSize
	return r.perform(mutate.Operation{Event: attrib}, func(*journal.Op) error { return f.restoreAttributes() })
}

// timesAreIncidental reports whether a batch changes no attributes but those that follow from
// another change. They are then no event of their own.
func (f *fileRepair) timesAreIncidental() bool {
	const incidental = format.ChangedAtime | format.ChangedMtime | format.ChangedSize
	followsAnother := f.work.content || f.job.file.Flags.Has(journal.Incidental)
	return !f.runner.undoing && followsAnother && f.work.changed&^incidental == 0
}

// overwriting saves a range of the file, with its attributes, and then calls act.
func (f *fileRepair) overwriting(data journal.Range, act func() error) error {
	change := f.change
	change.Data = data
	// Truncating saves a block that stays. A wrong image of it would show as a difference.
	change.Exact = data.End == journal.Everything.End
	return f.runner.mutator.WithImages(f.runner.actor, mutate.OfFile(change), act)
}

func (f *fileRepair) restoreAttributes() error {
	old := f.job.file
	withXattrs := !f.job.timesOnly && old.OldXattrs != nil
	return f.overwriting(journal.Range{}, func() error {
		return setAttributes(f.change.FD, old.Attrs, f.work.changed, f.work.xattrs, withXattrs)
	})
}

func (f *fileRepair) restoreData() error {
	old := f.job.file
	fd, err := f.runner.tree.Open(old.FID, unix.O_WRONLY)
	if err != nil {
		return err
	}
	defer unix.Close(fd)

	beyond := journal.Range{Start: old.Attrs.Size, End: journal.Everything.End}
	if err := f.overwriting(beyond, func() error { return unix.Ftruncate(fd, old.Attrs.Size) }); err != nil {
		return err
	}
	for _, piece := range old.Pieces {
		if err := f.overwriting(piece.Range(), func() error { return f.putPiece(fd, piece) }); err != nil {
			return err
		}
	}
	return nil
}

func (f *fileRepair) putPiece(fd int, p journal.Piece) error {
	if p.Saved == journal.Hole {
		length := p.Length
		if p.Range().End == f.job.file.Attrs.Size {
			// A last block is freed only if all of it is punched.
			length += journal.BlockSize
		}
		return tree.Punch(fd, p.Offset, length)
	}
	data, err := f.runner.journal.Dir.OpenData(p.Segment)
	if err != nil {
		return err
	}
	defer data.Close()
	return tree.CopyRange(int(data.Fd()), p.Saved, fd, p.Offset, p.Length)
}
