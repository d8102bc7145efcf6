package snapshot

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// History is what the records after a boundary say of the state at it.
type History struct {
	At       journal.Boundary
	Names    map[tree.Link]*NameHistory
	Files    map[format.FID]*FileHistory
	Absences []*Absence
}

// NameHistory is what the images say of one name.
type NameHistory struct {
	// Then is the file that had the name at the boundary, or zero if it was free.
	Then format.FID
	// Last is the latest image, and By is who left it.
	Last journal.NameHead
	By   journal.Origin
	// Times are those of all its images.
	Times []format.Time
}

// FileHistory is what the images say of one file.
type FileHistory struct {
	// FileHead is the earliest image, and By is who left it.
	journal.FileHead
	By journal.Origin
	// Changed is false if the file was only read or linked.
	Changed bool
	// Linked says that it has had several names at once.
	Linked bool
	// Outside says that it is a directory which can change with no record.
	Outside bool
	// OldXattrs is nil unless a recorded change could touch the xattrs.
	OldXattrs *journal.Piece
	// Pieces are the old bytes and holes that differ from the present, and do not overlap.
	Pieces []journal.Piece
	Seen   []Sighting

	covered journal.Ranges // by Pieces
	// tracked is the last epoch in which a change may have needed no image of its own.
	tracked format.Epoch
	// unlinked is the absence that its next image will end.
	unlinked *Absence
}

// Sighting is one image of a file.
type Sighting struct {
	At, Ctime format.Time
	Link      tree.Link
	// Arrives says that the operation brought the file into the filesets with undo.
	Arrives bool
}

// Absence is a time that a file spent outside the filesets with undo, where it could change
// with no record.
type Absence struct {
	FID format.FID
	// To is 0 if the file has not come back.
	From, To       format.Time
	Left, Returned journal.Attributes
	// Linked says that it only lost one of several names, and that the others may be outside.
	Linked bool
}

// NewHistory returns a history to which no record has been added.
func NewHistory(at journal.Boundary) *History {
	return &History{At: at, Names: map[tree.Link]*NameHistory{}, Files: map[format.FID]*FileHistory{}}
}

// ReadHistory reads what the filesets with undo have recorded since a boundary.
func ReadHistory(j *journal.Journal, at journal.Boundary) (*History, error) {
	h := NewHistory(at)
	first, some := j.Segments.FirstAfter(at.Epoch)
	if !some {
		return h, nil
	}
	return h, j.ReadFrom(first).ReadAll(func(r *journal.Record) error {
		if r.Epoch > at.Epoch && r.ForUndo() {
			h.Add(r)
		}
		return nil
	})
}

// Add takes in the next record.
func (h *History) Add(r *journal.Record) {
	for _, image := range r.Names {
		n := h.Names[image.Link()]
		if n == nil {
			n = &NameHistory{Then: image.Before}
			h.Names[image.Link()] = n
		}
		n.Last = image.NameHead
		n.By = r.By
		n.Times = append(n.Times, r.Time)
	}
	for i := range r.Files {
		image := &r.Files[i]
		f := h.Files[image.FID]
		if f == nil {
			f = &FileHistory{FileHead: image.FileHead, By: r.By}
			h.Files[image.FID] = f
		}
		f.add(r, image)
		h.trackAbsences(f, r, image)
	}
}

func (f *FileHistory) add(r *journal.Record, image *journal.FileImage) {
	flags := image.Flags
	f.Born = max(f.Born, image.Born)
	f.Linked = f.Linked || image.HasOtherNames()
	f.Changed = f.Changed || !flags.Has(journal.OnlyRead)
	f.Outside = f.Outside || flags.Has(journal.Outside)
	f.Seen = append(f.Seen, Sighting{At: r.Time, Ctime: image.Ctime, Link: image.Link(), Arrives: flags.Has(journal.Arrives)})
	if f.OldXattrs == nil && flags.Has(journal.HasXattrs) {
		f.OldXattrs = &journal.Piece{Extent: image.Xattrs, Segment: r.Segment}
	}
	for _, e := range image.Extents {
		if e.Saved != journal.Unsaved {
			f.addExtent(e, r.Segment)
		}
	}
}

// addExtent keeps the parts of an extent that lie within the file's old size, and that no earlier image has.
func (f *FileHistory) addExtent(e journal.Extent, segment journal.SegmentID) {
	within := e.Range()
	within.End = min(within.End, f.Attrs.Size)
	for _, part := range f.covered.Missing(within) {
		kept := journal.Extent{Offset: part.Start, Length: part.End - part.Start, Saved: journal.Hole}
		if e.Saved != journal.Hole {
			kept.Saved = e.Saved + part.Start - e.Offset
		}
		f.Pieces = append(f.Pieces, journal.Piece{Extent: kept, Segment: segment})
		f.covered.Add(part)
	}
}

func (h *History) trackAbsences(f *FileHistory, r *journal.Record, image *journal.FileImage) {
	if f.unlinked != nil {
		f.unlinked.end(r, image)
		f.unlinked = nil
	}
	if len(r.Names) == 0 {
		f.tracked = r.Epoch
	} else if image.HasOtherNames() && image.Flags == 0 && f.tracked != r.Epoch {
		f.unlinked = &Absence{FID: image.FID, From: r.Time, Left: image.Attrs, Linked: true}
		h.Absences = append(h.Absences, f.unlinked)
	}

	if image.Flags.Has(journal.Leaves) {
		h.Absences = append(h.Absences, &Absence{FID: image.FID, From: r.Time, Left: image.Attrs})
	}
	if image.Flags.Has(journal.Arrives) {
		isOpen := func(a *Absence) bool { return a.FID == image.FID && a.To == 0 }
		if i := slices.IndexFunc(h.Absences, isOpen); i >= 0 {
			h.Absences[i].end(r, image)
		}
	}
}

func (a *Absence) end(r *journal.Record, image *journal.FileImage) {
	a.To = r.Time
	a.Returned = image.Attrs
}
