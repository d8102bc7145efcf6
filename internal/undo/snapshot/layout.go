package snapshot

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// maxDepth ends a walk upwards that changes around the mount have made circular.
const maxDepth = 1 << 16

// Files looks at names and files as they are now, as a tree.Tree does.
type Files interface {
	Stat(fid format.FID) (tree.File, error)
	StatLink(link tree.Link) (tree.File, error)
	LinkOfDir(dir format.FID) (tree.Link, error)
	List(dir format.FID, visit func(fd int, entries []tree.Dirent) error) error
	Locate(ctx context.Context, fid format.FID, effort tree.Effort) (tree.File, []tree.Place, error)
	Reserved(dir format.FID, name string) bool
	Rel(path string) (string, bool)
}

// Present is the tree as it is now.
type Present struct {
	Files
	// Root and Dir are the FID and the path of its top.
	Root format.FID
	Dir  string
}

// PresentOf returns the Present of a volume's tree.
func PresentOf(t *tree.Tree) Present { return Present{Files: t, Root: t.Root, Dir: t.Dir} }

// Layout answers where things are now, and where they were at a history's boundary. It
// remembers what it has looked up, so while a plan is carried out it still describes the tree
// as it was before.
//
// A look that fails reads as if the file were absent, and Err tells of it afterwards.
type Layout struct {
	History *History
	Tree    Present

	occupants map[tree.Link]*tree.File
	oldLinks  map[format.FID][]tree.Link
	// dirLinks has nil for a directory that is not in the tree.
	dirLinks map[format.FID]*tree.Link
	err      error
}

// NewLayout returns the layout of a history that is complete.
func NewLayout(present Present, h *History) *Layout {
	l := &Layout{
		History:   h,
		Tree:      present,
		occupants: map[tree.Link]*tree.File{},
		dirLinks:  map[format.FID]*tree.Link{},
	}
	l.Reindex()
	return l
}

// Reindex must follow the adding of records to the history.
func (l *Layout) Reindex() {
	l.oldLinks = map[format.FID][]tree.Link{}
	for link, n := range l.History.Names {
		if !n.Then.IsZero() {
			l.oldLinks[n.Then] = append(l.oldLinks[n.Then], link)
		}
	}
}

// Found reports whether a look has succeeded. It keeps err for Err unless that only says that
// there is no such file.
func (l *Layout) Found(err error) bool {
	if err == nil {
		return true
	}
	absent := tree.IsAbsent(err) || errors.Is(err, syscall.ENAMETOOLONG)
	if !absent && l.err == nil {
		l.err = err
	}
	return false
}

// Err returns the error of the first look that has failed.
func (l *Layout) Err() error { return l.err }

// Occupant returns the file that has a name now, or nil.
func (l *Layout) Occupant(link tree.Link) *tree.File {
	f, known := l.occupants[link]
	if known {
		return f
	}
	found, err := l.Tree.StatLink(link)
	if l.Found(err) && !l.Tree.Reserved(link.Parent, link.Name) {
		f = &found
	}
	l.occupants[link] = f
	return f
}

// AssumeFree spares the look at a name that is known to be free.
func (l *Layout) AssumeFree(link tree.Link) { l.occupants[link] = nil }

// Now returns the file that has a name, or zero.
func (l *Layout) Now(link tree.Link) format.FID { return journal.FIDOf(l.Occupant(link)) }

// Then returns the file that had a name, or zero.
func (l *Layout) Then(link tree.Link) format.FID {
	if n := l.History.Names[link]; n != nil {
		return n.Then
	}
	return l.Now(link)
}

// OldLinks returns the names that a file had, as far as they have images.
func (l *Layout) OldLinks(fid format.FID) []tree.Link { return l.oldLinks[fid] }

// LinkNow returns a directory's name, unless it is the top, deleted or parked.
func (l *Layout) LinkNow(dir format.FID) (tree.Link, bool) {
	link, known := l.dirLinks[dir]
	if !known && dir != l.Tree.Root {
		link = l.findLink(dir)
		l.dirLinks[dir] = link
	}
	if link == nil {
		return tree.Link{}, false
	}
	return *link, true
}

func (l *Layout) findLink(dir format.FID) *tree.Link {
	link, err := l.Tree.LinkOfDir(dir)
	if !l.Found(err) || l.Tree.Reserved(link.Parent, link.Name) {
		return nil
	}
	if _, inTree := l.LinkNow(link.Parent); inTree || link.Parent == l.Tree.Root {
		return &link
	}
	return nil
}

// LinkThen returns the name that a directory had, if it had one.
func (l *Layout) LinkThen(dir format.FID) (tree.Link, bool) {
	if links := l.oldLinks[dir]; len(links) > 0 {
		return links[0], true
	}
	link, inTree := l.LinkNow(dir)
	return link, inTree && l.History.Names[link] == nil
}

// Chain is a name, followed by those of the directories above it.
type Chain struct {
	Links []tree.Link
	// Whole says that the last of them is in the top directory.
	Whole bool
}

// ChainNow returns the chain of a name as the directories stand now.
func (l *Layout) ChainNow(link tree.Link) Chain { return l.chain(link, l.LinkNow) }

// ChainThen returns the chain of a name as the directories stood at the boundary.
func (l *Layout) ChainThen(link tree.Link) Chain { return l.chain(link, l.LinkThen) }

func (l *Layout) chain(link tree.Link, up func(format.FID) (tree.Link, bool)) Chain {
	var chain Chain
	for ok := true; ok && len(chain.Links) < maxDepth; link, ok = up(link.Parent) {
		chain.Links = append(chain.Links, link)
		if link.Parent == l.Tree.Root {
			chain.Whole = true
			break
		}
	}
	return chain
}

// Place returns the place at which a chain ends. That of an empty one is the top.
func (l *Layout) Place(chain Chain) tree.Place {
	place := tree.Place{Path: l.Tree.Dir}
	for _, link := range slices.Backward(chain.Links) {
		place.Path = tree.Join(place.Path, link.Name)
	}
	for _, link := range chain.Links {
		place.Above = append(place.Above, link.Parent)
	}
	return place
}

// PlaceNow returns the place of a name as users know it, or else as they knew it.
func (l *Layout) PlaceNow(link tree.Link) tree.Place {
	chain := l.ChainNow(link)
	if !chain.Whole {
		chain = l.ChainThen(link)
	}
	return l.Place(chain)
}

// PathNow returns the path of PlaceNow.
func (l *Layout) PathNow(link tree.Link) string { return l.PlaceNow(link).Path }

// PathThen returns the path of a name as users knew it, or else as they know it.
func (l *Layout) PathThen(link tree.Link) string {
	if chain := l.ChainThen(link); chain.Whole {
		return l.Place(chain).Path
	}
	return l.PathNow(link)
}
