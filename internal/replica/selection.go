package replica

import (
	"context"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const maxStrangers = 100_000

// pickedFile is a file whose state belongs in a batch.
type pickedFile struct {
	undo.Snapshot
	link   tree.Link
	change *undo.FileChange // nil if the log has none
	unsure bool
	born   bool // it is a new directory, whose names are all in the log
}

// picker takes what a selection finds. A name comes after its directory and its file.
type picker interface {
	file(f *pickedFile) error
	name(link tree.Link, fid format.FID, change *undo.NameChange) error
	listed(dir format.FID) error
}

// selection works out the net effect of some changes on a scope.
type selection struct {
	*scope
	ctx     context.Context
	changes *undo.Changes
	hints   *tree.Hints
	to      picker

	born     map[format.FID]bool
	missing  map[format.FID]bool      // changed files that may have a name in the scope, though none is known
	oldLinks map[format.FID]tree.Link // of the files that have lost one
	picked   map[format.FID]undo.Attributes
	listed   map[format.FID]bool
	walked   map[format.FID]bool // all below them is listed
}

func newSelection(ctx context.Context, s *scope, changes *undo.Changes, hints *tree.Hints, to picker) *selection {
	return &selection{
		scope: s, ctx: ctx, changes: changes, hints: hints, to: to, born: map[format.FID]bool{},
		missing: map[format.FID]bool{}, oldLinks: map[format.FID]tree.Link{},
		picked: map[format.FID]undo.Attributes{}, listed: map[format.FID]bool{}, walked: map[format.FID]bool{},
	}
}

// run picks what the log has, and what a scan finds where that is not enough. With
// everything set it lists the whole scope.
func (s *selection) run(everything bool) error {
	moved := map[tree.Link]format.FID{}
	for link, n := range s.changes.Names {
		s.oldLinks[n.Was] = link
		if parent, err := s.dir(link.Parent); err != nil {
			return err
		} else if !s.offers(link.Parent, parent) {
			continue
		}
		now, err := s.view.Lookup(link)
		if err != nil {
			return err
		}
		if f := s.changes.Files[now]; n.Created || (f != nil && f.Born) {
			s.born[now] = s.changes.Complete()
		}
		if now != n.Was {
			moved[link] = now
		}
	}
	// Files come first, so that each goes by a name which the other side is likely to have.
	for fid, f := range s.changes.Files {
		if err := s.changedFile(fid, f); err != nil {
			return err
		}
	}
	for link, now := range moved {
		if err := s.changedName(link, now); err != nil {
			return err
		}
	}
	if !everything && s.changes.Complete() && len(s.missing) == 0 {
		return nil
	}
	err := s.walk(s.root, everything)
	if err == nil && len(s.strangers) < maxStrangers {
		maps.Copy(s.strangers, s.missing)
	}
	return err
}

// offers reports whether a directory's attributes and names are the sender's to tell.
func (s *selection) offers(fid format.FID, p dirPlace) bool {
	return p.member || (s.scaffolds[fid] && !s.lean)
}

func (s *selection) unsure(snap *undo.Snapshot) bool {
	f := s.changes.Files[snap.FID]
	return s.changes.Unsure(snap.Ctime) || (f != nil && f.Unsure)
}

func (s *selection) pick(snap *undo.Snapshot, link tree.Link) error {
	if _, done := s.picked[snap.FID]; done {
		return nil
	}
	s.picked[snap.FID] = snap.Attributes
	delete(s.missing, snap.FID)
	delete(s.strangers, snap.FID)
	if err := s.ctx.Err(); err != nil {
		return err
	}
	return s.to.file(&pickedFile{*snap, link, s.changes.Files[snap.FID], s.unsure(snap), s.born[snap.FID]})
}

func (s *selection) pickFID(fid format.FID, link tree.Link) error {
	if _, done := s.picked[fid]; done {
		return nil
	}
	snap, err := s.view.Stat(fid)
	if err != nil {
		return err
	}
	return s.pick(&snap, link)
}

func (s *selection) changedFile(fid format.FID, f *undo.FileChange) error {
	snap, err := s.view.Stat(fid)
	switch {
	case tree.IsAbsent(err):
		return nil
	case err != nil:
		return err
	case snap.Kind() == unix.S_IFDIR:
		if p, err := s.dir(fid); err != nil || !s.offers(fid, p) {
			return err
		}
		return s.pick(&snap, s.dirs[fid].link)
	case !f.Own && !f.Unsure:
		return nil
	}
	named := false
	for _, link := range slices.Backward(f.Links) {
		if now, err := s.view.Lookup(link); err != nil {
			return err
		} else if now != fid {
			continue
		}
		if shown, err := s.shows(fid, link); err != nil || shown {
			return firstOr(err, func() error { return s.pick(&snap, link) })
		}
		named = true
	}
	if snap.Links == 0 || (named && snap.Links == 1) || s.strangers[fid] {
		return nil
	}
	links, err := s.view.Links(s.ctx, fid, tree.Known)
	if uint64(len(links)) < snap.Links {
		s.missing[fid] = true
	}
	for i := 0; i < len(links) && err == nil; i++ {
		var shown bool
		if shown, err = s.shows(fid, links[i]); shown && err == nil {
			return s.pick(&snap, links[i])
		}
	}
	return err
}

func firstOr(err error, next func() error) error {
	if err != nil {
		return err
	}
	return next()
}

func (s *selection) changedName(link tree.Link, now format.FID) error {
	change := s.changes.Names[link]
	if shown, _ := s.shows(now, link); !shown { // The directory's place is known by now.
		now = format.FID{}
	}
	if shown, _ := s.shows(change.Was, link); now.IsZero() && (change.Was.IsZero() || !shown || s.cameIn(link.Parent)) {
		return nil
	}
	err := s.pickFID(link.Parent, s.dirs[link.Parent].link)
	if err == nil && !now.IsZero() {
		err = s.pickFID(now, link)
	}
	return firstOr(err, func() error { return s.to.name(link, now, change) })
}

// cameIn reports whether a directory was surely outside the fileset at the last boundary.
// What was removed from it is then none of the other side's business.
func (s *selection) cameIn(dir format.FID) bool {
	if s.set.IsGlobal() || !s.changes.Complete() || s.scaffolds[dir] {
		return false
	}
	for steps := 0; dir != s.root && !s.set.Marked(dir); steps++ {
		link, moved := s.oldLinks[dir]
		if !moved {
			place, err := s.dir(dir)
			if link = place.link; err != nil || link.Parent.IsZero() {
				return false
			}
		}
		if dir = link.Parent; steps > len(s.dirs)+len(s.oldLinks) {
			return false
		}
	}
	return !s.set.Contains(dir, nil)
}

// walk goes through a directory that has a place, and all below it. It lists those that
// may have changed unseen, or with everything set all of them.
func (s *selection) walk(dir format.FID, everything bool) error {
	if s.walked[dir] {
		return nil
	}
	s.walked[dir] = everything
	place, err := s.dir(dir)
	if err != nil {
		return err
	}
	snap, err := s.view.Stat(dir)
	if err != nil {
		return err
	}
	list := (everything || s.unsure(&snap)) && s.offers(dir, place) && !s.listed[dir]
	if list {
		s.listed[dir] = true
		if err := firstOr(s.pick(&snap, place.link), func() error { return s.to.listed(dir) }); err != nil {
			return err
		}
	}
	children, err := s.view.List(dir)
	var below []format.FID
	for i := 0; i < len(children) && err == nil; i++ {
		child, link := &children[i].Snapshot, tree.Link{Parent: dir, Name: children[i].Name}
		if shown, _ := s.shows(child.FID, link); !shown { // The directory's place is known.
			continue
		}
		if child.Kind() == unix.S_IFDIR {
			s.noteDir(child.FID, link, place)
			below = append(below, child.FID)
		} else if child.Links > 1 { // A change by another of its names must find this one.
			s.hints.Add(child.FID, link)
			s.hints.Throttle()
		}
		if list || s.missing[child.FID] || (s.unsure(child) && child.Kind() != unix.S_IFDIR) {
			err = s.pick(child, link)
		}
		if list && err == nil {
			err = s.to.name(link, child.FID, s.changes.Names[link])
		}
	}
	for i := 0; i < len(below) && err == nil; i++ {
		err = firstOr(s.ctx.Err(), func() error { return s.walk(below[i], everything) })
	}
	return err
}
