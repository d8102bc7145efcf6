package undo

// A record holds the images that one operation left. It is little-endian and packed:
// a recordHead, its filesets as u32s, each name as a nameHead and its text, and each
// file as a fileHead, its text and its extents. Its Origin may follow.

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

type recordHead struct {
	Time format.Time
	// Active is when the last operation before it began, which may have needed no record.
	Active             format.Time
	Segment            segmentID
	Bytes              int64 // the space that it holds outside the log
	Sets, Names, Files uint32
}

type imageFlags uint16

const (
	outside    imageFlags = 1 << iota // the directory, or this file, can change with no record
	parks                             // the file that had the name is parked
	leaves                            // the operation takes the file out of every fileset
	arrives                           // the operation brings the file in
	hasXattrs                         // Xattrs is valid
	onlyRead                          // nothing is to change but the atime
	closes                            // the file's last writer is closing it
	incidental                        // in a batch: it has changed only as names did
)

type nameHead struct {
	Dir    format.FID
	Before format.FID // zero if the name was free
	After  format.FID // what the operation puts there, if that exists already
	Flags  imageFlags
	Text   uint16
}

// nameImage says which file had a name.
type nameImage struct {
	nameHead
	text string
}

func (n *nameImage) link() tree.Link { return tree.Link{Parent: n.Dir, Name: n.text} }

// Attributes are what can be restored of a file, beside its data and xattrs.
type Attributes struct {
	Mode, Owner, Group uint32
	Size               int64
	Atime, Mtime       format.FileTime
}

// AttributesOf picks them out.
func AttributesOf(st *unix.Stat_t) Attributes {
	at := func(t unix.Timespec) format.FileTime { return format.FileTime{Sec: t.Sec, Nsec: uint32(t.Nsec)} }
	return Attributes{st.Mode, st.Uid, st.Gid, st.Size, at(st.Atim), at(st.Mtim)}
}

// Kind returns the S_IFMT bits of the mode.
func (a Attributes) Kind() uint32 { return a.Mode & unix.S_IFMT }

func (a Attributes) isDir() bool { return a.Mode&unix.S_IFMT == unix.S_IFDIR }

// extent says where a range of a file's old data is in its segment's data file.
type extent struct {
	Offset, Length int64
	Saved          int64 // or one of the constants
}

const (
	hole    = -1 // the range was one
	unsaved = -2 // nobody wanted its data
)

type fileHead struct {
	FID, Dir format.FID
	Attrs    Attributes
	Ctime    format.Time
	Links    uint32
	Born     format.Epoch // 0 if unknown
	Xattrs   extent
	Flags    imageFlags
	Text     uint16
	Extents  uint32
}

// fileImage says how a file was, and by which name it was reached.
type fileImage struct {
	fileHead
	text    string
	extents []extent
}

func imageOf(f *tree.File, link tree.Link, flags imageFlags) fileImage {
	head := fileHead{FID: f.FID, Dir: link.Parent, Attrs: AttributesOf(&f.Stat_t), Ctime: f.Changed(), Links: uint32(f.Nlink), Flags: flags}
	return fileImage{fileHead: head, text: link.Name}
}

func (f *fileImage) link() tree.Link { return tree.Link{Parent: f.Dir, Name: f.text} }

type record struct {
	recordHead
	epoch format.Epoch
	sets  []fileset.ID
	names []nameImage
	files []fileImage
	by    Origin
}
