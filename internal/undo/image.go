package undo

// A record holds the images that one operation left. It is little-endian and packed:
// a recordHead, its filesets as u32s, each name as a nameHead and its text, and each
// file as a fileHead, its text and its extents. An originHead and its text may follow.

import (
	"encoding/binary"
	"syscall"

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

func attributesOf(st *unix.Stat_t) Attributes {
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
	head := fileHead{FID: f.FID, Dir: link.Parent, Attrs: attributesOf(&f.Stat_t), Ctime: f.Changed(), Links: uint32(f.Nlink), Flags: flags}
	return fileImage{fileHead: head, text: link.Name}
}

func (f *fileImage) link() tree.Link { return tree.Link{Parent: f.Dir, Name: f.text} }

type originHead struct {
	Cookie        format.Cookie
	Via           PeerID
	UID, GID, PID uint32
	Text          uint16 // of the command's name
}

type record struct {
	recordHead
	epoch format.Epoch
	sets  []fileset.ID
	names []nameImage
	files []fileImage
	by    Origin
}

func put[Fixed any](b []byte, value Fixed) []byte {
	b, _ = binary.Append(b, binary.LittleEndian, value) // It fails only for a type of no fixed size.
	return b
}

func (r *record) encode() []byte {
	r.Sets, r.Names, r.Files = uint32(len(r.sets)), uint32(len(r.names)), uint32(len(r.files))
	b := put(make([]byte, 0, 512), &r.recordHead)
	for _, id := range r.sets {
		b = put(b, uint32(id))
	}
	for i := range r.names {
		n := &r.names[i]
		n.Text = uint16(len(n.text))
		b = append(put(b, &n.nameHead), n.text...)
	}
	for i := range r.files {
		f := &r.files[i]
		f.Text, f.Extents = uint16(len(f.text)), uint32(len(f.extents))
		if b = append(put(b, &f.fileHead), f.text...); f.Extents > 0 {
			b = put(b, f.extents)
		}
	}
	if by, c := &r.by, &r.by.Caller; by.Cookie != 0 || by.Via != 0 {
		b = append(put(b, &originHead{by.Cookie, by.Via, c.UID, c.GID, c.PID, uint16(len(c.Comm))}), c.Comm...)
	}
	return b
}

// decoder goes on quietly after it has run out of bytes.
type decoder struct {
	rest  []byte
	short bool
}

func take[Fixed any](d *decoder) (value Fixed) {
	n, err := binary.Decode(d.rest, binary.LittleEndian, &value)
	d.rest, d.short = d.rest[n:], d.short || err != nil
	return value
}

func (d *decoder) text(length uint16) string {
	n := min(int(length), len(d.rest))
	text := string(d.rest[:n])
	d.rest, d.short = d.rest[n:], d.short || n < int(length)
	return text
}

func decodeRecord(epoch format.Epoch, b []byte) (*record, error) {
	d := &decoder{rest: b}
	r := &record{recordHead: take[recordHead](d), epoch: epoch}
	for i := uint32(0); i < r.Sets && !d.short; i++ {
		r.sets = append(r.sets, fileset.ID(take[uint32](d)))
	}
	for i := uint32(0); i < r.Names && !d.short; i++ {
		head := take[nameHead](d)
		r.names = append(r.names, nameImage{head, d.text(head.Text)})
	}
	for i := uint32(0); i < r.Files && !d.short; i++ {
		f := fileImage{fileHead: take[fileHead](d)}
		f.text = d.text(f.Text)
		for j := uint32(0); j < f.Extents && !d.short; j++ {
			f.extents = append(f.extents, take[extent](d))
		}
		r.files = append(r.files, f)
	}
	if r.by.Caller = format.UnknownCaller(); len(d.rest) > 0 && !d.short {
		head := take[originHead](d)
		r.by = Origin{format.Caller{UID: head.UID, GID: head.GID, PID: head.PID, Comm: d.text(head.Text)}, head.Cookie, head.Via}
	}
	if d.short {
		return nil, format.Errorf(syscall.EBADMSG, "an undo record of epoch %d is cut short", epoch)
	}
	return r, nil
}
