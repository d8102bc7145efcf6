package restore

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Nest moves a batch's new files into its new directories while those are still staged, and
// drops them from the batch. They then arrive with no step, image or entry of their own. So no
// feed, replica or undo may want to know of any change until the batch is applied.
func (s *Stage) Nest(b *Batch) error {
	nameCount := map[format.FID]int{}
	for _, target := range b.Names {
		nameCount[target.FID]++
	}
	isStaged := func(fid format.FID) bool { return s.files[fid] != "" }

	inDir := map[format.FID][]tree.Link{}
	for link, target := range b.Names {
		f := b.Files[target.FID]
		isOnlyName := f != nil && f.Link == link && !f.IsDir() && nameCount[target.FID] == 1
		if isOnlyName && isStaged(target.FID) && isStaged(link.Parent) {
			inDir[link.Parent] = append(inDir[link.Parent], link)
		}
	}
	b.Listed = slices.DeleteFunc(b.Listed, isStaged)
	for dir, links := range inDir {
		if err := s.tree.With(dir, func(fd int) error { return s.nestIn(fd, links, b) }); err != nil {
			return err
		}
	}
	return nil
}

func (s *Stage) nestIn(dir int, links []tree.Link, b *Batch) error {
	for _, link := range links {
		fid := b.Names[link].FID
		if err := unix.Renameat2(s.writer.DirFD(), s.files[fid], dir, link.Name, unix.RENAME_NOREPLACE); err != nil {
			return err
		}
		delete(b.Names, link)
		delete(b.Files, fid)
		delete(s.files, fid)
	}
	return nil
}

// addNested adds to a batch's history what Nest has left out: that the names in the directories
// which the batch has made were free.
func addNested(l *snapshot.Layout) error {
	names := l.History.Names
	var made []format.FID
	for link := range names {
		if now := l.Occupant(link); now != nil && now.IsDir() && len(l.OldLinks(now.FID)) == 0 {
			made = append(made, now.FID)
		}
	}
	for _, dir := range made {
		err := l.Tree.List(dir, func(_ int, entries []tree.Dirent) error {
			for _, d := range entries {
				if link := (tree.Link{Parent: dir, Name: d.Name}); names[link] == nil {
					names[link] = &snapshot.NameHistory{}
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
