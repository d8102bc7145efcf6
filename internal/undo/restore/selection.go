package restore

import (
	"context"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// selection decides which names and files a plan may touch.
type selection struct {
	layout   *snapshot.Layout
	scope    Scope
	coverage journal.Coverage
	// narrowed says that some images may be of files which no longer have undo.
	narrowed bool
	// heldDirs remembers for each directory whether its names are in the scope.
	heldDirs map[format.FID]bool
}

func newSelection(l *snapshot.Layout, scope Scope) *selection {
	return &selection{layout: l, scope: scope, heldDirs: map[format.FID]bool{}}
}

// holds reports whether a name is in the scope, by where it is or by where it was.
func (s *selection) holds(link tree.Link) bool {
	if s.narrowed && !s.stillCovered(link) {
		return false
	}
	if s.scope.whole() || listed(s.scope.Above, link) || s.isRoot(link) {
		return true
	}
	held, known := s.heldDirs[link.Parent]
	if !known {
		now := s.layout.ChainNow(link)
		then := s.layout.ChainThen(link)
		held = slices.ContainsFunc(now.Links, s.isRoot) || slices.ContainsFunc(then.Links, s.isRoot)
		s.heldDirs[link.Parent] = held
	}
	return held
}

// isRoot also counts a file that an interrupted rollback has put aside, which would otherwise stay there.
func (s *selection) isRoot(link tree.Link) bool {
	wasPutAside := strings.HasPrefix(link.Name, asidePrefix) && s.layout.History.Names[link] != nil
	return wasPutAside || listed(s.scope.Roots, link)
}

// stillCovered is false for a name whose undo has ended since its images. Its later changes
// have none, so those would put back a state that never was.
func (s *selection) stillCovered(link tree.Link) bool {
	l := s.layout
	if n := l.History.Names[link]; n != nil && n.Last.Flags.Has(journal.Outside) {
		return true
	}
	place := l.PlaceNow(link)
	if s.coverage.Covers(l.Now(link), place) || s.coverage.Covers(l.Then(link), place) {
		return true
	}
	isAbove := func(a *snapshot.Absence) bool { return slices.Contains(place.Above, a.FID) }
	return slices.ContainsFunc(l.History.Absences, isAbove)
}

// oldName returns a name in the scope that a file had at the boundary, if it had any.
func (s *selection) oldName(f *snapshot.FileHistory) (tree.Link, bool) {
	l := s.layout
	had := func(link tree.Link) bool { return !link.Parent.IsZero() && l.Then(link) == f.FID && s.holds(link) }

	links := slices.Clone(l.OldLinks(f.FID))
	if f.Attrs.IsDir() {
		link, _ := l.LinkThen(f.FID)
		links = append(links, link)
	}
	for _, sighting := range f.Seen {
		links = append(links, sighting.Link)
	}
	if i := slices.IndexFunc(links, had); i >= 0 {
		return links[i], true
	}
	if !f.Linked {
		return tree.Link{}, false
	}

	// It was changed by a name that it did not have then, or that is outside the scope. An
	// error means that it has no name left.
	_, places, _ := l.Tree.Locate(context.Background(), f.FID, tree.AllNames)
	for _, place := range places {
		if had(place.Link()) {
			return place.Link(), true
		}
	}
	return tree.Link{}, false
}

// Overlap reports whether a fileset holds the top of the scope, and whether it holds any of it.
func (s *Scope) Overlap(l *snapshot.Layout, set *fileset.Set) (all, some bool) {
	if set.IsGlobal() || s.whole() {
		return set.IsGlobal(), true
	}
	for _, root := range s.Roots {
		link := root.link()
		holdsNow := set.Contains(l.Now(link), l.Place(l.ChainNow(link)).Above)
		if holdsNow || set.Contains(l.Then(link), l.Place(l.ChainThen(link)).Above) {
			return true, true
		}
	}

	selected := newSelection(l, *s)
	return false, slices.ContainsFunc(set.Included(), func(fid format.FID) bool {
		// An error means that the member is deleted.
		_, places, _ := l.Tree.Locate(context.Background(), fid, tree.OneName)
		return slices.ContainsFunc(l.OldLinks(fid), selected.holds) || (len(places) > 0 && selected.holds(places[0].Link()))
	})
}
