package restore

// A batch from a replica that has held the permit may meet changes that were made here
// meanwhile. Those show in ctimes after the batch's Since.

import (
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// checkConflicts refuses a batch that changes what has also changed here. It drops from the
// batch the state of files that only this side has changed.
func (f *fitting) checkConflicts() error {
	if f.batch.Since == 0 {
		return nil
	}
	conflictAt := func(link tree.Link) error {
		return fmt.Errorf("%s %w", format.Quote(f.layout.PathNow(link)), ErrConflict)
	}
	for link, target := range f.batch.Names {
		if f.nameConflicts(link, target) {
			return conflictAt(link)
		}
	}
	for fid, file := range f.batch.Files {
		if !f.changedHere(fid, true) {
			continue
		}
		if file.Own {
			return conflictAt(file.Link)
		}
		f.layout.Found(f.keepAsItIs(fid, file))
	}
	return nil
}

func (f *fitting) nameConflicts(link tree.Link, target Target) bool {
	now := f.layout.Now(link)
	reassignedHere := target.Logged && now != target.Was
	// A name that both sides have freed is no conflict, unless its file lives on here.
	if reassignedHere && f.livesOn(target.Was) {
		return true
	}
	if now == target.FID {
		return false
	}
	goes := f.nameCount[now] == 0
	if reassignedHere || f.changedHere(now, goes) || f.changedHere(target.FID, false) {
		return true
	}
	// Without the sender's log, any change in the directory may have been to this name.
	return !target.Logged && f.changedHere(link.Parent, true)
}

// changedHere reports whether a file has been changed or deleted since the batch's Since. A
// directory's ctime moves with each name in it, so it counts only if dirsToo.
func (f *fitting) changedHere(fid format.FID, dirsToo bool) bool {
	if fid.IsZero() || f.isStaged(fid) {
		return false
	}
	now, err := f.tree.Stat(fid)
	if !f.layout.Found(err) {
		return true
	}
	return now.Changed() > f.batch.Since && (dirsToo || !now.IsDir())
}

func (f *fitting) livesOn(fid format.FID) bool {
	now, err := f.tree.Stat(fid)
	return err == nil && now.Nlink > 0 && now.Changed() > f.batch.Since
}

// keepAsItIs makes a file's present state its target.
func (f *fitting) keepAsItIs(fid format.FID, file *FileTarget) error {
	file.Patches = nil
	file.Xattrs = nil
	return f.tree.With(fid, func(fd int) error {
		now, err := f.tree.StatAt(fd, "")
		if err != nil {
			return err
		}
		file.Attributes = journal.AttributesOf(&now.Stat_t)
		file.Xattrs, err = tree.ReadXattrs(fd)
		return err
	})
}
