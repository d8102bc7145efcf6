package selection

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// scan goes through a directory and all below it. It lists the directories that may have
// changed unseen, or with everything set all of them, and picks the files that may have.
func (s *Selection) scan(dir format.FID, everything bool) error {
	if s.listedBelow[dir] {
		return nil
	}
	s.listedBelow[dir] = everything
	place, err := s.scope.placeOf(dir)
	if err != nil {
		return err
	}
	snap, err := s.scope.View.Stat(dir)
	if err != nil {
		return err
	}
	needsListing := everything || s.unsure(&snap)
	list := needsListing && s.scope.offers(dir, place) && !s.listed[dir]
	if list {
		s.listed[dir] = true
		if err := s.pick(&snap, place.link); err != nil {
			return err
		}
		if err := s.visitor.Listed(dir); err != nil {
			return err
		}
	}
	subdirs, err := s.scanChildren(dir, place, list)
	if err != nil {
		return err
	}
	for _, subdir := range subdirs {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		if err := s.scan(subdir, everything); err != nil {
			return err
		}
	}
	return nil
}

// scanChildren goes through the names that the scope has in one directory, and visits each
// if list is set.
func (s *Selection) scanChildren(dir format.FID, place dirPlace, list bool) (subdirs []format.FID, _ error) {
	children, err := s.scope.View.List(dir)
	if err != nil {
		return nil, err
	}
	for i := range children {
		child := &children[i].File
		link := tree.Link{Parent: dir, Name: children[i].Name}
		if shown, _ := s.scope.shows(child.FID, link); !shown { // The directory's place is known.
			continue
		}
		if child.Kind() == unix.S_IFDIR {
			s.scope.notePlace(child.FID, link, place)
			subdirs = append(subdirs, child.FID)
		} else if child.Links > 1 { // A change by another of its names must find this one.
			s.hints.Add(child.FID, link)
			s.hints.Throttle()
		}
		if err := s.pickChild(child, link, list); err != nil {
			return nil, err
		}
	}
	return subdirs, nil
}

func (s *Selection) pickChild(child *snapshot.File, link tree.Link, list bool) error {
	if list {
		if err := s.pick(child, link); err != nil {
			return err
		}
		return s.visitor.Name(link, child.FID, s.changes.Names[link])
	}
	changedUnseen := child.Kind() != unix.S_IFDIR && s.unsure(child)
	if changedUnseen || s.missing[child.FID] {
		return s.pick(child, link)
	}
	return nil
}
