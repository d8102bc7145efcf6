package restore

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// checkNames refuses a plan whose names cannot all be given back, or only by reaching beyond its scope.
func (p *Plan) checkNames(isParked func(format.FID) bool) error {
	wanted := map[format.FID]bool{}
	for _, s := range p.fill {
		wanted[s.fid] = true
	}
	for link, n := range p.layout.History.Names {
		if err := p.checkName(link, n, wanted); err != nil {
			return err
		}
	}
	for _, s := range p.fill {
		if len(p.spare[s.fid]) > 0 || isParked(s.fid) {
			continue
		}
		if err := p.checkLinkable(s); err != nil {
			return err
		}
	}
	for _, s := range p.clear {
		if !s.isDir() || wanted[s.fid] {
			continue
		}
		if err := p.checkEmptied(s); err != nil {
			return err
		}
	}
	return nil
}

// checkName looks at one name that has images. wanted has the files that are to get a name.
func (p *Plan) checkName(link tree.Link, n *snapshot.NameHistory, wanted map[format.FID]bool) error {
	l := p.layout
	now := l.Now(link)
	if now == n.Then {
		return nil
	}
	if p.selection.holds(link) {
		unrecorded := n.Last.Flags.Has(journal.Outside) && now != n.Last.After && now != n.Last.Before
		if unrecorded && !now.IsZero() {
			return conflict(l.PathNow(link), "is in the way, and is in no fileset with undo; move it away first")
		}
		return nil
	}

	if wanted[now] && p.wasMovedTo(link) {
		return conflict(l.PathNow(link), "was moved there from inside what is rolled back; that must hold both places")
	}
	if len(p.spare[n.Then]) > 0 && !wanted[n.Then] {
		return conflict(l.PathThen(link), "was moved from there into what is rolled back; that must hold both places")
	}
	return nil
}

// wasMovedTo reports whether the file at a name has it in place of one that it had, and not as one more link.
func (p *Plan) wasMovedTo(link tree.Link) bool {
	f := p.layout.Occupant(link)
	if len(p.spare[f.FID]) > 0 {
		return false
	}
	return f.IsDir() || uint32(f.Nlink) <= p.layout.History.Files[f.FID].Links
}

// checkLinkable is for a file that can get its name back only as another link.
func (p *Plan) checkLinkable(s slot) error {
	l := p.layout
	f, err := l.Tree.Stat(s.fid)
	if !l.Found(err) || f.Nlink == 0 {
		return conflict(s.path, "was deleted outside the filesets with undo")
	}
	isAway := func(a *snapshot.Absence) bool { return a.FID == s.fid && a.To == 0 && !a.Linked }
	if f.IsDir() || slices.ContainsFunc(l.History.Absences, isAway) {
		return conflict(s.path, "was moved out of the filesets with undo, and then moved again")
	}
	return nil
}

// checkEmptied is for a directory that is to be removed.
func (p *Plan) checkEmptied(dir slot) error {
	return p.layout.Tree.List(dir.fid, func(_ int, entries []tree.Dirent) error {
		for _, d := range entries {
			n := p.layout.History.Names[tree.Link{Parent: dir.fid, Name: d.Name}]
			if n == nil || !n.Then.IsZero() {
				return conflict(tree.Join(dir.path, d.Name), "has no undo, and is in a directory that would be removed")
			}
		}
		return nil
	})
}
