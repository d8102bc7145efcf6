package restore

import (
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Scope is the part of the tree that a rollback restores. The zero value is all of it.
type Scope struct {
	// Roots are the name that the path means now, and the one that it meant then.
	Roots []storedLink `json:"roots,omitempty"`
	// Above are the names of deleted directories that must come back to hold it.
	Above []storedLink `json:"above,omitempty"`
}

// storedLink is a tree.Link whose name survives JSON.
type storedLink struct {
	Dir  format.FID `json:"dir"`
	Name []byte     `json:"name"`
}

func storedLinkOf(link tree.Link) storedLink {
	return storedLink{Dir: link.Parent, Name: []byte(link.Name)}
}

func (s storedLink) link() tree.Link { return tree.Link{Parent: s.Dir, Name: string(s.Name)} }

func listed(links []storedLink, link tree.Link) bool {
	return slices.ContainsFunc(links, func(s storedLink) bool { return s.Dir == link.Parent && string(s.Name) == link.Name })
}

func (s *Scope) whole() bool { return len(s.Roots) == 0 }

// Paths returns the paths that the scope's top has and had. There are none for the whole tree.
func (s *Scope) Paths(l *snapshot.Layout) []string {
	var paths []string
	for _, root := range s.Roots {
		paths = append(paths, l.PathNow(root.link()), l.PathThen(root.link()))
	}
	return paths
}

// ScopeOf finds the names that a path stands for. It need not exist any more. With an error
// it returns as much of the scope as it has found.
func ScopeOf(l *snapshot.Layout, path string) (Scope, error) {
	var s Scope
	rel, inside := l.Tree.Rel(path)
	if path == "" || (inside && rel == "") {
		return s, nil
	}
	if !inside {
		return s, format.Errorf(syscall.EXDEV, "%s is outside the volume at %s", format.Quote(path), format.Quote(l.Tree.Dir))
	}

	exists := false
	for _, fileAt := range []func(tree.Link) format.FID{l.Now, l.Then} {
		link, clean := follow(l.Tree.Root, rel, fileAt)
		if !clean {
			return s, format.Errorf(syscall.EINVAL, "path %s is not clean", format.Quote(path))
		}
		if link.Parent.IsZero() || listed(s.Roots, link) {
			continue
		}
		s.Roots = append(s.Roots, storedLinkOf(link))
		exists = exists || !l.Now(link).IsZero() || !l.Then(link).IsZero()
	}
	if !exists {
		then := journal.TimeText(l.History.At.Time)
		return s, format.Errorf(syscall.ENOENT, "%s exists neither now nor at %s", format.Quote(path), then)
	}

	if len(s.Roots) == 2 && !l.Then(s.Roots[1].link()).IsZero() {
		if _, inTree := l.LinkNow(s.Roots[1].Dir); inTree {
			return s, conflict(path, "is in another directory now, as one above it was moved and replaced; roll back what holds both")
		}
	}
	for _, root := range s.Roots {
		if err := s.addDeletedParents(l, root.link()); err != nil {
			return s, err
		}
	}
	return s, nil
}

// follow returns the last name of a relative path. Its Parent is zero if a directory on the way is missing.
func follow(root format.FID, rel string, fileAt func(tree.Link) format.FID) (link tree.Link, clean bool) {
	dir := root
	for name := range strings.SplitSeq(rel, "/") {
		if name == "" || name == "." || name == ".." {
			return tree.Link{}, false
		}
		link = tree.Link{Parent: dir, Name: name}
		if dir.IsZero() {
			break
		}
		dir = fileAt(link)
	}
	return link, true
}

// addDeletedParents adds to Above the directories that held a name and are gone.
func (s *Scope) addDeletedParents(l *snapshot.Layout, link tree.Link) error {
	for !l.Then(link).IsZero() && link.Parent != l.Tree.Root {
		oldLinks := l.OldLinks(link.Parent)
		if _, inTree := l.LinkNow(link.Parent); inTree || len(oldLinks) == 0 {
			break
		}
		link = oldLinks[0]
		if l.Occupant(link) != nil {
			return conflict(l.PathNow(link), "was deleted and made again; roll that back instead")
		}
		s.Above = append(s.Above, storedLinkOf(link))
	}
	return nil
}
