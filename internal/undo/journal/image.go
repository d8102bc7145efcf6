package journal

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// Record holds the images that one operation left.
type Record struct {
	RecordHead
	Epoch format.Epoch
	// Sets are the filesets for which old data was kept. Transit comes last among them.
	Sets  []fileset.ID
	Names []NameImage
	Files []FileImage
	By    Origin
}

// RecordHead is the part of a Record that has a fixed size.
type RecordHead struct {
	Time format.Time
	// Previous is when the operation before this one began. That one may have needed no record.
	Previous format.Time
	Segment  SegmentID
	// Bytes is the space that the record holds outside the log.
	Bytes int64

	SetCount, NameCount, FileCount uint32
}

// Changes reports whether the operation changed anything. It is false for a record that only
// keeps an atime.
func (r *Record) Changes() bool {
	return len(r.Names) > 0 || slices.ContainsFunc(r.Files, func(f FileImage) bool { return !f.Flags.Has(OnlyRead) })
}

// ForUndo reports whether the record was kept for a fileset that has undo.
func (r *Record) ForUndo() bool { return len(r.Sets) > 0 && r.Sets[0] != Transit }

// PeerID numbers the volumes that this one sends changes to, or takes them from. 0 is none.
type PeerID uint32

// Origin says who made a change.
type Origin struct {
	Caller format.Caller
	// Cookie links the operation's entry to those that it causes on other volumes.
	Cookie format.Cookie
	// Via is the volume from which the change came, or 0 if it was made here.
	Via PeerID
}

// Flags say more about an image.
type Flags uint16

// The flags of an image.
const (
	Outside    Flags = 1 << iota // The directory, or this file, can change with no record.
	Parks                        // The file that had the name is parked.
	Leaves                       // The operation takes the file out of every fileset with undo.
	Arrives                      // The operation brings the file into one.
	HasXattrs                    // The image's Xattrs is valid.
	OnlyRead                     // Nothing is to change but the atime.
	Closes                       // The file's last writer is closing it.
	Incidental                   // In a batch, the file has changed only as names did.
)

// Has reports whether a flag is set.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// NameImage says which file had a name.
type NameImage struct {
	NameHead
	Name string
}

// NameHead is the part of a NameImage that has a fixed size.
type NameHead struct {
	Dir format.FID
	// Before is the file that had the name, or zero if it was free.
	Before format.FID
	// After is the file that the operation puts there, if that exists already.
	After      format.FID
	Flags      Flags
	NameLength uint16
}

// Link returns the name with its directory.
func (n *NameImage) Link() tree.Link { return tree.Link{Parent: n.Dir, Name: n.Name} }

// FileImage says how a file was, and by which name it was reached.
type FileImage struct {
	FileHead
	Name    string
	Extents []Extent
}

// FileHead is the part of a FileImage that has a fixed size.
type FileHead struct {
	FID, Dir format.FID
	Attrs    Attributes
	Ctime    format.Time
	Links    uint32
	// Born is the epoch in which the file was made, or 0 if that is not known.
	Born        format.Epoch
	Xattrs      Extent
	Flags       Flags
	NameLength  uint16
	ExtentCount uint32
}

func imageOf(f *tree.File, link tree.Link, flags Flags) FileImage {
	head := FileHead{
		FID:   f.FID,
		Dir:   link.Parent,
		Attrs: AttributesOf(&f.Stat_t),
		Ctime: f.Changed(),
		Links: uint32(f.Nlink),
		Flags: flags,
	}
	return FileImage{FileHead: head, Name: link.Name}
}

// Link returns the name by which the file was reached. It is zero for a directory that is
// imaged because a name in it changes.
func (f *FileImage) Link() tree.Link { return tree.Link{Parent: f.Dir, Name: f.Name} }

// HasOtherNames reports whether the file had more than one hard link.
func (f *FileHead) HasOtherNames() bool { return f.Links > 1 && !f.Attrs.IsDir() }

// Attributes are what can be restored of a file, beside its data and xattrs.
type Attributes struct {
	Mode, Owner, Group uint32
	Size               int64
	Atime, Mtime       format.FileTime
}

// AttributesOf picks the attributes out of a file's status.
func AttributesOf(st *unix.Stat_t) Attributes {
	return Attributes{
		Mode:  st.Mode,
		Owner: st.Uid,
		Group: st.Gid,
		Size:  st.Size,
		Atime: format.FileTime{Sec: st.Atim.Sec, Nsec: uint32(st.Atim.Nsec)},
		Mtime: format.FileTime{Sec: st.Mtim.Sec, Nsec: uint32(st.Mtim.Nsec)},
	}
}

// Kind returns the S_IFMT bits of the mode.
func (a Attributes) Kind() uint32 { return a.Mode & unix.S_IFMT }

// IsDir reports whether the file is a directory.
func (a Attributes) IsDir() bool { return a.Kind() == unix.S_IFDIR }

// Extent says where a range of a file's old data is kept.
type Extent struct {
	Offset, Length int64
	// Saved is the offset in the segment's data file, or else Hole or Unsaved.
	Saved int64
}

// These stand for an Extent's Saved if it has no data.
const (
	Hole    = -1 // The range was a hole.
	Unsaved = -2 // Nobody wanted the range's data.
)

// Range returns the bytes of the file that the extent stands for.
func (e Extent) Range() Range { return Range{Start: e.Offset, End: e.Offset + e.Length} }

// Piece is an Extent with the segment that has its data.
type Piece struct {
	Extent
	Segment SegmentID
}

// FIDOf returns the FID of a file, or zero for nil.
func FIDOf(f *tree.File) format.FID {
	if f == nil {
		return format.FID{}
	}
	return f.FID
}
