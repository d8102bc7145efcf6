package selection

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Scope says which files of the tree at a boundary the other side is to have.
type Scope struct {
	View *snapshot.View
	Root format.FID

	outline *Outline
	dirs    map[format.FID]dirPlace // those that have been looked at
}

// dirPlace is how a directory lies at the boundary.
type dirPlace struct {
	link   tree.Link
	inTree bool
	member bool // of the fileset
}

// NewScope lays an outline over the tree at a boundary.
func NewScope(view *snapshot.View, root format.FID, outline *Outline) *Scope {
	s := &Scope{View: view, Root: root, outline: outline}
	s.dirs = map[format.FID]dirPlace{root: {inTree: true, member: s.isMember(root, dirPlace{})}}
	return s
}

// End returns the position that a batch of this scope brings the other side to.
func (s *Scope) End() journal.Position {
	at := s.View.At
	at.Shape = s.outline.shape
	return at
}

// Reshaped reports whether the fileset has been redefined or moved since it had this shape.
// The changes in the log are then not enough.
func (s *Scope) Reshaped(shape uint64) bool {
	return !s.outline.omitScaffolds && shape != s.outline.shape
}

// LinkOfDir returns the name that a directory had at the boundary, or zero.
func (s *Scope) LinkOfDir(dir format.FID) (tree.Link, error) {
	place, err := s.placeOf(dir)
	return place.link, err
}

func (s *Scope) isMember(fid format.FID, parent dirPlace) bool {
	if s.outline.scaffolds[fid] {
		return false
	}
	if set := s.outline.set; set.IsGlobal() || set.Marked(fid) {
		return set.Contains(fid, nil)
	}
	return parent.member
}

func (s *Scope) placeOf(dir format.FID) (dirPlace, error) {
	if place, known := s.dirs[dir]; known {
		return place, nil
	}
	s.dirs[dir] = dirPlace{} // Changes around the mount could make the way up circular.
	link, hasLink, err := s.View.LinkOfDir(dir)
	if !hasLink {
		return dirPlace{}, err
	}
	parent, err := s.placeOf(link.Parent)
	return s.notePlace(dir, link, parent), err
}

func (s *Scope) notePlace(dir format.FID, link tree.Link, parent dirPlace) dirPlace {
	place := dirPlace{link: link, inTree: parent.inTree, member: parent.inTree && s.isMember(dir, parent)}
	s.dirs[dir] = place
	return place
}

// shows reports whether the other side is to have a file under this name. It cannot fail
// once placeOf has been asked about the name's directory.
func (s *Scope) shows(fid format.FID, link tree.Link) (bool, error) {
	parent, err := s.placeOf(link.Parent)
	hasDir := parent.member || s.outline.scaffolds[link.Parent]
	return hasDir && (s.outline.scaffolds[fid] || s.isMember(fid, parent)), err
}

// offers reports whether a directory's attributes and names are this side's to send.
func (s *Scope) offers(dir format.FID, place dirPlace) bool {
	return place.member || (s.outline.scaffolds[dir] && !s.outline.omitScaffolds)
}

// linksOf returns the names that a file had at the boundary.
func (s *Scope) linksOf(ctx context.Context, fid format.FID) ([]tree.Link, error) {
	snap, err := s.View.Stat(fid)
	if tree.IsAbsent(err) || fid == s.Root {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if snap.Kind() != unix.S_IFDIR {
		return s.View.Links(ctx, fid, tree.AllNames)
	}
	place, err := s.placeOf(fid)
	if !place.inTree {
		return nil, err
	}
	return []tree.Link{place.link}, err
}
