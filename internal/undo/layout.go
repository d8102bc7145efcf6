package undo

import (
	"errors"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxDepth ends a walk upwards that changes around the mount have made circular.
const maxDepth = 1 << 16

// layout answers where things are now, and where they were at a history's boundary.
// It remembers what it has looked up, so it describes the tree before a rollback.
type layout struct {
	*history
	tree      *tree.Tree
	occupants map[tree.Link]*tree.File
	homes     map[format.FID][]tree.Link // the names with images that each file had
	dirLinks  map[format.FID]*tree.Link  // nil for a directory that is not in the tree
	failed    error                      // the first look that failed
}

func newLayout(t *tree.Tree, h *history) *layout {
	l := &layout{
		history: h, tree: t, occupants: map[tree.Link]*tree.File{},
		homes: map[format.FID][]tree.Link{}, dirLinks: map[format.FID]*tree.Link{},
	}
	l.findHomes()
	return l
}

func (l *layout) findHomes() {
	for link, n := range l.names {
		if !n.target.IsZero() {
			l.homes[n.target] = append(l.homes[n.target], link)
		}
	}
}

func (l *layout) note(err error) bool {
	if err != nil && !tree.IsAbsent(err) && !errors.Is(err, syscall.ENAMETOOLONG) && l.failed == nil {
		l.failed = err
	}
	return err == nil
}

// occupant returns the file that has a name now, or nil.
func (l *layout) occupant(link tree.Link) *tree.File {
	f, known := l.occupants[link]
	if !known {
		if found, err := l.tree.StatLink(link); l.note(err) && !l.tree.Reserved(link.Parent, link.Name) {
			f = &found
		}
		l.occupants[link] = f
	}
	return f
}

func (l *layout) now(link tree.Link) format.FID { return fidOf(l.occupant(link)) }

// then returns the file that had a name, or zero.
func (l *layout) then(link tree.Link) format.FID {
	if n := l.names[link]; n != nil {
		return n.target
	}
	return l.now(link)
}

// linkNow returns a directory's name, unless it is the top, deleted or parked.
func (l *layout) linkNow(dir format.FID) (tree.Link, bool) {
	link, known := l.dirLinks[dir]
	if !known && dir != l.tree.Root {
		if found, err := l.tree.LinkOfDir(dir); l.note(err) && !l.tree.Reserved(found.Parent, found.Name) {
			if _, inTree := l.linkNow(found.Parent); inTree || found.Parent == l.tree.Root {
				link = &found
			}
		}
		l.dirLinks[dir] = link
	}
	if link == nil {
		return tree.Link{}, false
	}
	return *link, true
}

// linkThen is linkNow at the boundary.
func (l *layout) linkThen(dir format.FID) (tree.Link, bool) {
	if homes := l.homes[dir]; len(homes) > 0 {
		return homes[0], true
	}
	link, ok := l.linkNow(dir)
	return link, ok && l.names[link] == nil
}

// chain returns a name and those of the directories above it, and whether they reach the top.
func (l *layout) chain(link tree.Link, up func(format.FID) (tree.Link, bool)) (chain []tree.Link, whole bool) {
	for ok := true; ok && len(chain) < maxDepth; link, ok = up(link.Parent) {
		if chain = append(chain, link); link.Parent == l.tree.Root {
			return chain, true
		}
	}
	return chain, false
}

func (l *layout) place(chain []tree.Link) tree.Place {
	place := tree.Place{Path: l.tree.Dir}
	for i, link := range chain {
		place.Path, place.Above = tree.Join(place.Path, chain[len(chain)-1-i].Name), append(place.Above, link.Parent)
	}
	return place
}

// pathNow names a link as users know it, or else as they knew it.
func (l *layout) pathNow(link tree.Link) string {
	chain, whole := l.chain(link, l.linkNow)
	if !whole {
		chain, _ = l.chain(link, l.linkThen)
	}
	return l.place(chain).Path
}

// pathThen is pathNow with the other preference.
func (l *layout) pathThen(link tree.Link) string {
	if chain, whole := l.chain(link, l.linkThen); whole {
		return l.place(chain).Path
	}
	return l.pathNow(link)
}
