package snapshot

import (
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// maxLinks is how many of the names by which a file was reached are remembered.
const maxLinks = 4

// Changes are the names and files that a run of records has touched, less what came from the
// peer that they are for. They say where to look, and a View says what is there.
type Changes struct {
	Names map[tree.Link]*NameChange
	Files map[format.FID]*FileChange

	peer journal.PeerID
	gaps []journal.Gap
}

// NameChange is what happened to a name.
type NameChange struct {
	// Was is the file that had the name at first, or zero.
	Was format.FID
	// Created says that the last operation made a new file there.
	Created bool
	By      journal.Origin
}

// FileChange is what happened to a file.
type FileChange struct {
	Size     int64       // The size at first.
	Links    []tree.Link // The last few names by which it was reached.
	Linked   bool        // It has had several names at once.
	Born     bool        // It was made here, and has since lost the name that it got.
	Own      bool        // Its contents or attributes were changed, not only its names.
	Finished bool        // Its last writer has closed it since.
	Unsure   bool        // It has also changed with no record.
	By       journal.Origin

	data journal.Ranges
}

// NewChanges returns changes with no records yet. The gaps are the times that the records will not cover.
func NewChanges(peer journal.PeerID, gaps []journal.Gap) *Changes {
	return &Changes{Names: map[tree.Link]*NameChange{}, Files: map[format.FID]*FileChange{}, peer: peer, gaps: gaps}
}

// Data returns the ranges that may differ, now that the file has this size.
func (f *FileChange) Data(size int64) []journal.Range {
	all := slices.Clone(f.data)
	if size > f.Size {
		all.Add(journal.Range{Start: journal.BlockStart(f.Size), End: size})
	}
	all = slices.DeleteFunc(all, func(r journal.Range) bool { return r.Start >= size })
	if last := len(all) - 1; last >= 0 {
		all[last].End = min(all[last].End, size)
	}
	return all
}

// Complete reports whether nothing else can have changed. Otherwise any file that Unsure picks may have.
func (c *Changes) Complete() bool { return len(c.gaps) == 0 }

// Unsure reports whether a file with this ctime may have changed with no record.
func (c *Changes) Unsure(ctime format.Time) bool {
	const second = format.Time(time.Second)
	latest := ctime
	if ctime%second == 0 {
		// ext4 with small inodes drops the fraction.
		latest += second
	}
	return slices.ContainsFunc(c.gaps, func(g journal.Gap) bool { return latest >= g.From && ctime <= g.To })
}

// Add takes in the next record.
func (c *Changes) Add(r *journal.Record) {
	counts := r.Changes() && r.By.Via != c.peer
	for i := range r.Files {
		image := &r.Files[i]
		if c.Unsure(image.Ctime) {
			c.file(image).Unsure = true
		}
		if counts {
			c.addFile(r, image)
		}
	}
	if !counts {
		return
	}
	for i := range r.Names {
		c.addName(r, &r.Names[i])
	}
}

func (c *Changes) addFile(r *journal.Record, image *journal.FileImage) {
	f := c.file(image)
	if len(r.Names) > 0 {
		return
	}
	f.Own = true
	f.Finished = image.Flags.Has(journal.Closes)
	f.By = r.By
	for _, e := range image.Extents {
		f.data.Add(e.Range())
	}
}

func (c *Changes) addName(r *journal.Record, image *journal.NameImage) {
	n := c.Names[image.Link()]
	if n == nil {
		n = &NameChange{Was: image.Before}
		c.Names[image.Link()] = n
	}
	if f := c.Files[image.Before]; n.Created && f != nil {
		f.Born = true
	}
	n.Created = image.Before.IsZero() && image.After.IsZero()
	n.By = r.By
}

// file returns the change of an image's file, and notes the name by which it was reached.
func (c *Changes) file(image *journal.FileImage) *FileChange {
	f := c.Files[image.FID]
	if f == nil {
		f = &FileChange{Size: image.Attrs.Size}
		c.Files[image.FID] = f
	}
	link := image.Link()
	if !link.Parent.IsZero() && !slices.Contains(f.Links, link) {
		f.Links = append(f.Links[max(len(f.Links)+1-maxLinks, 0):], link)
	}
	f.Linked = f.Linked || image.HasOtherNames()
	return f
}
