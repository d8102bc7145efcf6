package undo

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Unobserved reports whether no feed, follower or fileset wants to know of any change.
func (u *Undo) Unobserved() bool { return u.cfg.Log.Wanted() == 0 && !u.Active() }

// Nest moves a batch's new files into its new directories while those are still staged, and
// drops them from the batch. They then arrive with no step, image or entry of their own, so
// the volume must stay Unobserved until the batch is applied.
func (s *Stage) Nest(b *Batch) error {
	names, inDir := map[format.FID]int{}, map[format.FID][]tree.Link{}
	for _, t := range b.Names {
		names[t.FID]++
	}
	for link, t := range b.Names {
		if f := b.Files[t.FID]; f != nil && f.Link == link && !f.isDir() && names[t.FID] == 1 && s.files[t.FID] != "" && s.files[link.Parent] != "" {
			inDir[link.Parent] = append(inDir[link.Parent], link)
		}
	}
	b.Listed = slices.DeleteFunc(b.Listed, func(dir format.FID) bool { return s.files[dir] != "" })
	for dir, links := range inDir {
		err := s.undo.cfg.Tree.With(dir, func(fd int) error {
			for _, link := range links {
				fid := b.Names[link].FID
				if err := unix.Renameat2(s.dirFD(), s.files[fid], fd, link.Name, unix.RENAME_NOREPLACE); err != nil {
					return err
				}
				delete(b.Names, link)
				delete(b.Files, fid)
				delete(s.files, fid)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// unnest adds to a batch's history what Nest has left out: that the names in the
// directories which it made were free.
func (l *layout) unnest() error {
	var made []format.FID
	for link := range l.names {
		if in := l.occupant(link); in != nil && in.IsDir() && len(l.homes[in.FID]) == 0 {
			made = append(made, in.FID)
		}
	}
	for _, dir := range made {
		err := l.tree.List(dir, func(_ int, entries []tree.Dirent) error {
			for _, d := range entries {
				if link := (tree.Link{Parent: dir, Name: d.Name}); l.names[link] == nil {
					l.names[link] = &nameHistory{}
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
