package journal

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Name is a name that an operation is to change.
type Name struct {
	Place tree.Place
	DirFD int
	// Before is the file that has the name, if any. After is the one that is to get it, if
	// that exists already.
	Before, After *tree.File
	// Loses says that Before gets no other name in return.
	Loses bool
}

func (n *Name) text() string { return tree.Base(n.Place.Path) }

// BeforeNames records the names of one operation: one, or the two of a rename. A file that is
// about to lose its last name is parked.
func (j *Journal) BeforeNames(by Actor, names ...Name) (*Op, error) {
	sets := j.Coverage().holdingNames(names)
	if sets != nil && !by.Restoring {
		for _, n := range names {
			hasOtherNames := n.Before != nil && n.Before.Nlink > 1 && !n.Before.IsDir()
			if j.Fence.holds(n.Place.Path, hasOtherNames) {
				return nil, ErrHeld
			}
		}
	}
	op, err := j.begin(sets, by)
	if op == nil {
		return nil, err
	}
	if err := op.saveNames(names); err != nil {
		return nil, op.fail(err)
	}
	return op, nil
}

func (op *Op) saveNames(names []Name) error {
	for i := range names {
		if err := op.addName(&names[i], &names[len(names)-1-i]); err != nil {
			return err
		}
	}
	if err := op.write(); err != nil {
		return err
	}
	if op.victim == nil || op.victim.Before.IsDir() {
		return nil
	}
	return op.parkFile()
}

// addName adds the images of a name, its directory and its files. In a rename, other is the
// second name. Otherwise it is n itself.
func (op *Op) addName(n, other *Name) error {
	r := &op.record
	head := NameHead{Dir: n.Place.Parent(), Before: FIDOf(n.Before), After: FIDOf(n.After)}
	if !op.journal.Coverage().Covers(format.FID{}, n.Place) {
		head.Flags = Outside
	}

	dirIsImaged := len(r.Names) > 0 && head.Dir == other.Place.Parent()
	if !dirIsImaged {
		dir := tree.File{FID: head.Dir}
		if err := unix.Fstat(n.DirFD, &dir.Stat_t); err != nil {
			return err
		}
		r.Files = append(r.Files, imageOf(&dir, tree.Link{}, head.Flags))
	}
	if n == other && n.Before == nil && n.After != nil {
		// A new link changes its file's ctime.
		r.Files = append(r.Files, imageOf(n.After, tree.Link{}, OnlyRead))
	}

	if f := n.Before; f != nil {
		image := imageOf(f, n.Place.Link(), 0)
		if op.segment != nil && !n.Loses {
			image.Flags = op.crossing(n, other)
		}
		if op.segment != nil && n.Loses {
			last, err := isLastName(op.journal.Tree, f)
			if err != nil {
				return err
			}
			if last {
				op.victim = n
				head.Flags |= Parks
				r.Bytes += f.Blocks * 512
			}
		}
		r.Files = append(r.Files, image)
	}
	r.Names = append(r.Names, NameImage{NameHead: head, Name: n.text()})
	return nil
}

// crossing says whether a file that moves between two names leaves or enters the filesets with undo.
func (op *Op) crossing(from, to *Name) Flags {
	coverage := op.journal.Coverage()
	fid := from.Before.FID
	was := coverage.Covers(fid, from.Place)
	// It takes over the place in filesets of a file that it replaces.
	is := coverage.Covers(fid, to.Place) || (to.Loses && coverage.Covers(to.Before.FID, to.Place))
	switch {
	case was && !is:
		// What happens to it out there must show in its ctime.
		AwaitFileClock(op.record.Time)
		return Leaves
	case is && !was:
		return Arrives
	}
	return 0
}

// isLastName is false for a directory that is not empty, as its removal will fail.
func isLastName(t *tree.Tree, f *tree.File) (bool, error) {
	if !f.IsDir() {
		return f.Nlink == 1, nil
	}
	err := t.List(f.FID, func(_ int, entries []tree.Dirent) error {
		if len(entries) > 0 {
			return syscall.ENOTEMPTY
		}
		return nil
	})
	if errors.Is(err, syscall.ENOTEMPTY) {
		return false, nil
	}
	return err == nil, err
}

// parkFile gives the victim, which is no directory, a second name in the segment.
func (op *Op) parkFile() error {
	v := op.victim
	err := unix.Linkat(v.DirFD, v.text(), op.segment.writer.DirFD(), ParkedName(v.Before.FID), 0)
	op.parked = err == nil
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EXDEV) {
		// The file is immutable, as the operation is about to find out, or it is under a project
		// quota. A rollback then refuses for want of it.
		op.victim = nil
		return nil
	}
	return err
}

// Parks reports whether the file that loses its last name is kept.
func (op *Op) Parks() bool { return op != nil && op.victim != nil }

// ParksDir reports whether that file is a directory, which ParkDir must take away.
func (op *Op) ParksDir() bool { return op.Parks() && op.victim.Before.IsDir() }

// ParkDir stands in for the removal of an empty directory, whose FID would not survive that.
// It takes CAP_DAC_OVERRIDE.
func (op *Op) ParkDir() error {
	v := op.victim
	err := unix.Renameat2(v.DirFD, v.text(), op.segment.writer.DirFD(), ParkedName(v.Before.FID), unix.RENAME_NOREPLACE)
	op.parked = err == nil
	if err == unix.EXDEV {
		// The directory is under a project quota, and cannot leave it.
		return unix.Unlinkat(v.DirFD, v.text(), unix.AT_REMOVEDIR)
	}
	return err
}

// unpark takes the parking back. If that fails, a rollback can still bring a directory back,
// and a file's second name goes with the segment.
func (op *Op) unpark() {
	v := op.victim
	dir := op.segment.writer.DirFD()
	name := ParkedName(v.Before.FID)
	if v.Before.IsDir() {
		_ = unix.Renameat2(dir, name, v.DirFD, v.text(), unix.RENAME_NOREPLACE)
	} else {
		_ = unix.Unlinkat(dir, name, 0)
	}
}
