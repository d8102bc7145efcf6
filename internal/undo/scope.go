package undo

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// asidePrefix begins the names that a rollback gives to files which are in its way.
const asidePrefix = ".lfs-rollback-"

// asideOf returns where the file of a name is put. For a batch that is always the same,
// so that it can be found after a power failure.
func asideOf(link tree.Link, to Boundary) tree.Link {
	sum := sha256.Sum256([]byte(link.Name))
	if to.Epoch != 0 {
		sum = sha256.Sum256(fmt.Append(sum[:], format.Now()))
	}
	return tree.Link{Parent: link.Parent, Name: fmt.Sprintf("%s%x", asidePrefix, sum[:12])}
}

// storedLink is a tree.Link whose name survives JSON.
type storedLink struct {
	Dir  format.FID `json:"dir"`
	Name []byte     `json:"name"`
}

// scope is the part of the tree that a rollback restores. The zero value is all of it.
type scope struct {
	// Roots are the name that the path means now, and the one that it meant then.
	Roots []storedLink `json:"roots,omitempty"`
	// Above are the names of deleted directories that must come back to hold it.
	Above []storedLink `json:"above,omitempty"`
}

func (s *scope) whole() bool { return len(s.Roots) == 0 }

func stored(link tree.Link) storedLink { return storedLink{link.Parent, []byte(link.Name)} }

func (s storedLink) link() tree.Link { return tree.Link{Parent: s.Dir, Name: string(s.Name)} }

func listed(links []storedLink, link tree.Link) bool {
	return slices.ContainsFunc(links, func(s storedLink) bool { return s.Dir == link.Parent && string(s.Name) == link.Name })
}

// scopeOf finds the names that a path stands for. It need not exist any more.
func (l *layout) scopeOf(path string) (scope, error) {
	var s scope
	rel, inside := l.tree.Rel(path)
	if path == "" || (inside && rel == "") {
		return s, nil
	}
	if !inside {
		return s, format.Errorf(syscall.EXDEV, "%s is outside the volume at %s", format.Quote(path), format.Quote(l.tree.Dir))
	}
	exists := false
	for _, holder := range []func(tree.Link) format.FID{l.now, l.then} {
		link, dir := tree.Link{}, l.tree.Root
		for name := range strings.SplitSeq(rel, "/") {
			if name == "" || name == "." || name == ".." {
				return s, format.Errorf(syscall.EINVAL, "path %s is not clean", format.Quote(path))
			}
			if link = (tree.Link{Parent: dir, Name: name}); dir.IsZero() {
				break
			}
			dir = holder(link)
		}
		if !link.Parent.IsZero() && !listed(s.Roots, link) {
			s.Roots = append(s.Roots, stored(link))
			exists = exists || !l.now(link).IsZero() || !l.then(link).IsZero()
		}
	}
	if !exists {
		return s, format.Errorf(syscall.ENOENT, "%s exists neither now nor at %s", format.Quote(path), timeText(l.to.Time))
	}
	if len(s.Roots) == 2 && !l.then(s.Roots[1].link()).IsZero() {
		if _, inTree := l.linkNow(s.Roots[1].Dir); inTree {
			return s, conflict(path, "is in another directory now, as one above it was moved and replaced; roll back what holds both")
		}
	}
	for _, root := range s.Roots {
		for link := root.link(); !l.then(link).IsZero() && link.Parent != l.tree.Root; {
			if _, inTree := l.linkNow(link.Parent); inTree || len(l.homes[link.Parent]) == 0 {
				break
			}
			if link = l.homes[link.Parent][0]; l.occupant(link) != nil {
				return s, conflict(l.pathNow(link), "was deleted and made again; roll that back instead")
			}
			s.Above = append(s.Above, stored(link))
		}
	}
	return s, nil
}

// holds reports whether a name is in the scope, by where it is or by where it was.
func (p *plan) holds(link tree.Link) bool {
	if p.narrowed && !p.stillCovered(link) {
		return false
	}
	if p.scope.whole() || listed(p.scope.Above, link) {
		return true
	}
	isRoot := func(link tree.Link) bool {
		return listed(p.scope.Roots, link) || (strings.HasPrefix(link.Name, asidePrefix) && p.names[link] != nil)
	}
	if isRoot(link) {
		return true
	}
	held, known := p.heldDirs[link.Parent]
	if !known {
		now, _ := p.chain(link, p.linkNow)
		then, _ := p.chain(link, p.linkThen)
		held = slices.ContainsFunc(now, isRoot) || slices.ContainsFunc(then, isRoot)
		p.heldDirs[link.Parent] = held
	}
	return held
}

// stillCovered is false for a name whose undo has ended since its images. Its later
// changes have none, so those would put back a state that never was.
func (p *plan) stillCovered(link tree.Link) bool {
	if n := p.names[link]; n != nil && n.last.Flags&outside != 0 {
		return true
	}
	chain, whole := p.chain(link, p.linkNow)
	if !whole {
		chain, _ = p.chain(link, p.linkThen)
	}
	place := p.place(chain)
	if p.undo.covering(p.now(link), place) != nil || p.undo.covering(p.then(link), place) != nil {
		return true
	}
	return slices.ContainsFunc(p.absences, func(a *absence) bool { return slices.Contains(place.Above, a.fid) })
}

// nameThen returns a name in the scope that a file had at the boundary, if it had any.
func (p *plan) nameThen(f *fileHistory) (tree.Link, bool) {
	links := slices.Clone(p.homes[f.FID])
	if f.Attrs.isDir() {
		link, _ := p.linkThen(f.FID)
		links = append(links, link)
	}
	for _, s := range f.seen {
		links = append(links, s.link)
	}
	had := func(link tree.Link) bool { return !link.Parent.IsZero() && p.then(link) == f.FID && p.holds(link) }
	if i := slices.IndexFunc(links, had); i >= 0 {
		return links[i], true
	}
	if f.linked { // It was changed by a name that it did not have then, or that is elsewhere.
		_, places, _ := p.tree.Locate(context.Background(), f.FID, tree.AllNames) // It may have none.
		for _, place := range places {
			if link := (tree.Link{Parent: place.Parent(), Name: tree.Base(place.Path)}); had(link) {
				return link, true
			}
		}
	}
	return tree.Link{}, false
}
