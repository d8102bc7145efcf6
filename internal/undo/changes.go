package undo

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxLinks is how many of the names by which a file was reached are remembered.
const maxLinks = 4

// Changes are the names and files that operations have touched since a position, less
// what came from the peer that they are for.
type Changes struct {
	Names map[tree.Link]*NameChange
	Files map[format.FID]*FileChange

	undo   *Undo
	peer   PeerID
	from   Position
	gaps   []gap
	reader *changelog.ImageReader // nil if the records are gone
}

// NameChange is what happened to a name.
type NameChange struct {
	Was     format.FID
	Created bool // the last operation made a new file there
	By      Origin
}

// FileChange is what happened to a file.
type FileChange struct {
	Size     int64       // at first
	Links    []tree.Link // by which it was reached
	Linked   bool        // it has had several names at once
	Born     bool        // it was made here, and has since lost the name that it got
	Own      bool        // its contents or attributes were changed, not only names
	Finished bool        // its last writer has closed it since
	Unsure   bool        // it also changed with no record
	By       Origin
	data     ranges
}

// Data returns the ranges that may differ, now that the file has this size.
func (f *FileChange) Data(size int64) []Range {
	all := slices.Clone(f.data)
	if size > f.Size {
		all.add(Range{f.Size &^ (blockSize - 1), size})
	}
	all = slices.DeleteFunc(all, func(r Range) bool { return r.Start >= size })
	if last := len(all) - 1; last >= 0 {
		all[last].End = min(all[last].End, size)
	}
	return all
}

// ChangesSince returns a peer's changes, with none read yet.
func (u *Undo) ChangesSince(peer PeerID, from Position) *Changes {
	c := &Changes{Names: map[tree.Link]*NameChange{}, Files: map[format.FID]*FileChange{}, undo: u, peer: peer, from: from}
	var kept bool
	if c.gaps, kept = u.gapsAfter(peer, from); kept {
		c.reader = u.cfg.Log.ImagesFrom(from.Cookie)
	}
	return c
}

// ReadAll adds the records so far.
func (c *Changes) ReadAll() error { return c.ReadTo(c.undo.cfg.Log.Catalog().End()) }

// ReadTo adds the records before a cookie.
func (c *Changes) ReadTo(end llog.Address) error {
	if c.reader == nil {
		return nil
	}
	err := readRecords(c.reader, end, func(r *record, _ int) error {
		c.add(r)
		return nil
	})
	if gaps, kept := c.undo.gapsAfter(c.peer, c.from); !kept { // They were cancelled meanwhile.
		clear(c.Names)
		clear(c.Files)
		c.gaps, c.reader = gaps, nil
	}
	return err
}

// Complete reports whether nothing else can have changed. Otherwise all that Unsure
// picks may have.
func (c *Changes) Complete() bool { return len(c.gaps) == 0 }

// Unsure reports whether a file with this ctime may have changed with no record.
func (c *Changes) Unsure(ctime format.Time) bool {
	latest := ctime
	if ctime%1e9 == 0 { // ext4 with small inodes drops the fraction.
		latest += 1e9
	}
	return slices.ContainsFunc(c.gaps, func(g gap) bool { return latest >= g.From && ctime <= g.To })
}

func (c *Changes) file(image *fileImage) *FileChange {
	f := c.Files[image.FID]
	if f == nil {
		f = &FileChange{Size: image.Attrs.Size}
		c.Files[image.FID] = f
	}
	link := image.link()
	if !link.Parent.IsZero() && !slices.Contains(f.Links, link) {
		f.Links = append(f.Links[max(len(f.Links)+1-maxLinks, 0):], link)
	}
	f.Linked = f.Linked || (image.Links > 1 && !image.Attrs.isDir())
	return f
}

func (c *Changes) add(r *record) {
	counts := r.changes() && r.by.Via != c.peer
	for i := range r.files {
		image := &r.files[i]
		if c.Unsure(image.Ctime) {
			c.file(image).Unsure = true
		}
		if !counts {
			continue
		}
		if f := c.file(image); len(r.names) == 0 {
			f.Own, f.Finished, f.By = true, image.Flags&closes != 0, r.by
			for _, e := range image.extents {
				f.data.add(Range{e.Offset, e.Offset + e.Length})
			}
		}
	}
	for i := 0; counts && i < len(r.names); i++ {
		image := &r.names[i]
		n := c.Names[image.link()]
		if n == nil {
			n = &NameChange{Was: image.Before}
			c.Names[image.link()] = n
		}
		if f := c.Files[image.Before]; n.Created && f != nil {
			f.Born = true
		}
		n.Created, n.By = image.Before.IsZero() && image.After.IsZero(), r.by
	}
}

// changes is false for a record that only keeps an atime.
func (r *record) changes() bool {
	return len(r.names) > 0 || slices.ContainsFunc(r.files, func(f fileImage) bool { return f.Flags&onlyRead == 0 })
}
