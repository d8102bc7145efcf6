package selection

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// pickLogged visits the files and names that the log shows to have changed.
func (s *Selection) pickLogged() error {
	names, err := s.changedNames()
	if err != nil {
		return err
	}
	// Files come first, so that each goes by a name which the other side is likely to have.
	for fid, change := range s.changes.Files {
		if err := s.pickChangedFile(fid, change); err != nil {
			return err
		}
	}
	for link, now := range names {
		if err := s.pickChangedName(link, now); err != nil {
			return err
		}
	}
	return nil
}

// changedNames returns the names in the scope's directories that have passed to another file,
// with that file. It also fills born and oldLinks.
func (s *Selection) changedNames() (map[tree.Link]format.FID, error) {
	names := map[tree.Link]format.FID{}
	for link, change := range s.changes.Names {
		s.oldLinks[change.Was] = link
		parent, err := s.scope.placeOf(link.Parent)
		if err != nil {
			return nil, err
		}
		if !s.scope.offers(link.Parent, parent) {
			continue
		}
		now, err := s.scope.View.Lookup(link)
		if err != nil {
			return nil, err
		}
		file := s.changes.Files[now]
		if change.Created || (file != nil && file.Born) {
			s.born[now] = s.changes.Complete()
		}
		if now != change.Was {
			names[link] = now
		}
	}
	return names, nil
}

func (s *Selection) pickChangedFile(fid format.FID, change *snapshot.FileChange) error {
	snap, err := s.scope.View.Stat(fid)
	if tree.IsAbsent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	if snap.Kind() == unix.S_IFDIR {
		place, err := s.scope.placeOf(fid)
		if err != nil || !s.scope.offers(fid, place) {
			return err
		}
		return s.pick(&snap, place.link)
	}
	if !change.Own && !change.Unsure {
		return nil
	}
	link, found, err := s.findLink(&snap, change)
	if err != nil || !found {
		return err
	}
	return s.pick(&snap, link)
}

// findLink looks for a name that a changed file has in the scope: among those in the log,
// and then among those that are known without a scan. If the file has yet others, it is
// noted as missing.
func (s *Selection) findLink(snap *snapshot.File, change *snapshot.FileChange) (_ tree.Link, found bool, _ error) {
	fid := snap.FID
	namedOutside := false
	for _, link := range slices.Backward(change.Links) {
		now, err := s.scope.View.Lookup(link)
		if err != nil {
			return tree.Link{}, false, err
		}
		if now != fid {
			continue
		}
		if shown, err := s.scope.shows(fid, link); shown || err != nil {
			return link, shown, err
		}
		namedOutside = true
	}
	noOtherName := snap.Links == 0 || (namedOutside && snap.Links == 1)
	if noOtherName || s.scope.outline.outside[fid] {
		return tree.Link{}, false, nil
	}
	links, err := s.scope.View.Links(s.ctx, fid, tree.Known)
	if err != nil {
		return tree.Link{}, false, err
	}
	if uint64(len(links)) < snap.Links {
		s.missing[fid] = true
	}
	for _, link := range links {
		if shown, err := s.scope.shows(fid, link); shown || err != nil {
			return link, shown, err
		}
	}
	return tree.Link{}, false, nil
}

// pickChangedName visits a name that has passed to the file now, which may be zero.
func (s *Selection) pickChangedName(link tree.Link, now format.FID) error {
	change := s.changes.Names[link]
	if shown, _ := s.scope.shows(now, link); !shown { // The directory's place is known by now.
		now = format.FID{}
	}
	if now.IsZero() && !s.peerMayHave(link, change.Was) {
		return nil
	}
	if err := s.pickFID(link.Parent, s.scope.dirs[link.Parent].link); err != nil {
		return err
	}
	if !now.IsZero() {
		if err := s.pickFID(now, link); err != nil {
			return err
		}
	}
	return s.visitor.Name(link, now, change)
}

// peerMayHave reports whether the other side may have a name that belonged to the file was.
// If it cannot, it must not hear that the name was removed.
func (s *Selection) peerMayHave(link tree.Link, was format.FID) bool {
	if was.IsZero() {
		return false
	}
	shown, _ := s.scope.shows(was, link) // The directory's place is known by now.
	return shown && !s.wasOutside(link.Parent)
}

// wasOutside reports whether a directory was surely outside the fileset at the last boundary.
func (s *Selection) wasOutside(dir format.FID) bool {
	set := s.scope.outline.set
	if set.IsGlobal() || !s.changes.Complete() || s.scope.outline.scaffolds[dir] {
		return false
	}
	for steps := 0; dir != s.scope.Root && !set.Marked(dir); steps++ {
		link, moved := s.oldLinks[dir]
		if !moved {
			place, err := s.scope.placeOf(dir)
			if err != nil || place.link.Parent.IsZero() {
				return false
			}
			link = place.link
		}
		if steps > len(s.scope.dirs)+len(s.oldLinks) { // Old and new names have made a loop.
			return false
		}
		dir = link.Parent
	}
	return !set.Contains(dir, nil)
}
