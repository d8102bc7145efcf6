package selection

import (
	"context"
	"maps"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// maxOutside bounds the memory for the files that an Outline knows to be outside the fileset.
const maxOutside = 100_000

// File is a file whose state belongs in a batch.
type File struct {
	State  snapshot.File
	Link   tree.Link            // one name that it has in the scope
	Change *snapshot.FileChange // nil if the log has none
	// Unsure says that it may have changed in ways that the log lacks.
	Unsure bool
	// Born says that it is new. If it is a directory, all its names are in the log.
	Born bool
}

// Visitor takes what a Selection finds. A name comes after its directory and its file.
type Visitor interface {
	// File is called at most once for each file.
	File(f *File) error
	// Name says which file has a name, which is zero for none. change is nil if the log has none.
	Name(link tree.Link, fid format.FID, change *snapshot.NameChange) error
	// Listed says that a directory has no names but those that are visited.
	Listed(dir format.FID) error
}

// Selection works out the net effect of some changes on a Scope.
type Selection struct {
	ctx     context.Context
	scope   *Scope
	changes *snapshot.Changes
	hints   *tree.Hints
	visitor Visitor

	born     map[format.FID]bool
	oldLinks map[format.FID]tree.Link // a name that each file has lost
	// missing has changed files that may have a name in the scope, though none is known.
	missing map[format.FID]bool

	picked map[format.FID]journal.Attributes
	listed map[format.FID]bool
	// listedBelow has the directories below which everything is listed.
	listedBelow map[format.FID]bool
}

// New prepares a Selection. A scan adds the names that it finds for hard links to hints.
func New(ctx context.Context, scope *Scope, changes *snapshot.Changes, hints *tree.Hints, visitor Visitor) *Selection {
	return &Selection{
		ctx:         ctx,
		scope:       scope,
		changes:     changes,
		hints:       hints,
		visitor:     visitor,
		born:        map[format.FID]bool{},
		oldLinks:    map[format.FID]tree.Link{},
		missing:     map[format.FID]bool{},
		picked:      map[format.FID]journal.Attributes{},
		listed:      map[format.FID]bool{},
		listedBelow: map[format.FID]bool{},
	}
}

// Run visits what the log has, and what a scan finds where that is not enough. With
// everything set it lists the whole scope.
func (s *Selection) Run(everything bool) error {
	if err := s.pickLogged(); err != nil {
		return err
	}
	logIsEnough := s.changes.Complete() && len(s.missing) == 0
	if logIsEnough && !everything {
		return nil
	}
	if err := s.scan(s.scope.Root, everything); err != nil {
		return err
	}
	if outside := s.scope.outline.outside; len(outside) < maxOutside {
		maps.Copy(outside, s.missing)
	}
	return nil
}

// ListBelow visits all that is in and below a directory that has been visited.
func (s *Selection) ListBelow(dir format.FID) error { return s.scan(dir, true) }

// Attributes returns those of a file that has been visited, or else zero.
func (s *Selection) Attributes(fid format.FID) journal.Attributes { return s.picked[fid] }

// unsure reports whether a file may have changed in ways that the log lacks.
func (s *Selection) unsure(snap *snapshot.File) bool {
	if s.changes.Unsure(snap.Ctime) {
		return true
	}
	change := s.changes.Files[snap.FID]
	return change != nil && change.Unsure
}

// pick visits a file, unless it has been visited before.
func (s *Selection) pick(snap *snapshot.File, link tree.Link) error {
	if _, done := s.picked[snap.FID]; done {
		return nil
	}
	s.picked[snap.FID] = snap.Attributes
	delete(s.missing, snap.FID)
	delete(s.scope.outline.outside, snap.FID)
	if err := s.ctx.Err(); err != nil {
		return err
	}
	return s.visitor.File(&File{
		State:  *snap,
		Link:   link,
		Change: s.changes.Files[snap.FID],
		Unsure: s.unsure(snap),
		Born:   s.born[snap.FID],
	})
}

func (s *Selection) pickFID(fid format.FID, link tree.Link) error {
	if _, done := s.picked[fid]; done {
		return nil
	}
	snap, err := s.scope.View.Stat(fid)
	if err != nil {
		return err
	}
	return s.pick(&snap, link)
}
