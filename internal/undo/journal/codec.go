package journal

// A record is stored little-endian and packed, with the fields in the order of their declaration:
//
//	RecordHead   40 bytes. Its counts say how many of each of the following there are.
//	filesets     A u32 each.
//	names        Each is a NameHead of 52 bytes, and then the name.
//	files        Each is a FileHead of 128 bytes, the name, and Extents of 24 bytes.
//	origin       It is there only if replicas need it: u64 cookie, u32 peer, u32 uid, gid and pid,
//	             u16 length and the command's name. Any other field of the caller follows as a
//	             tagged item, as in an entry.

import (
	"encoding/binary"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

// Encode returns the record's stored form, and sets the counts and lengths in its heads.
func (r *Record) Encode() []byte {
	c := codec{b: make([]byte, 0, 512)}
	c.record(r)
	return c.b
}

// Decode reads a record that the log has under an epoch.
func Decode(epoch format.Epoch, b []byte) (*Record, error) {
	r := &Record{Epoch: epoch, By: Origin{Caller: format.UnknownCaller()}}
	c := codec{b: b, reading: true}
	c.record(r)
	if c.short {
		return nil, format.Errorf(syscall.EBADMSG, "an undo record of epoch %d is cut short", epoch)
	}
	return r, nil
}

// codec writes fields or reads them, so that one list of them serves both ways.
// encoding/binary would too, but its reflection costs more than the log's write.
type codec struct {
	b       []byte
	reading bool
	// short says that the reading has run out of bytes, and gives zeros.
	short bool
}

func (c *codec) record(r *Record) {
	r.SetCount = uint32(len(r.Sets))
	r.NameCount = uint32(len(r.Names))
	r.FileCount = uint32(len(r.Files))
	code64(c, &r.Time, &r.Previous)
	code32(c, &r.Segment)
	code64(c, &r.Bytes)
	code32(c, &r.SetCount, &r.NameCount, &r.FileCount)
	codeList(c, &r.Sets, r.SetCount, func(id *fileset.ID) { code32(c, id) })
	codeList(c, &r.Names, r.NameCount, c.name)
	codeList(c, &r.Files, r.FileCount, c.file)

	hasOrigin := r.By.Cookie != 0 || r.By.Via != 0
	if c.reading {
		hasOrigin = len(c.b) > 0
	}
	if hasOrigin {
		c.origin(&r.By)
	}
}

func (c *codec) name(n *NameImage) {
	n.NameLength = uint16(len(n.Name))
	c.fids(&n.Dir, &n.Before, &n.After)
	code16(c, &n.Flags)
	code16(c, &n.NameLength)
	c.text(&n.Name, n.NameLength)
}

func (c *codec) file(f *FileImage) {
	f.NameLength = uint16(len(f.Name))
	f.ExtentCount = uint32(len(f.Extents))
	a := &f.Attrs
	c.fids(&f.FID, &f.Dir)
	code32(c, &a.Mode, &a.Owner, &a.Group)
	code64(c, &a.Size, &a.Atime.Sec)
	code32(c, &a.Atime.Nsec)
	code64(c, &a.Mtime.Sec)
	code32(c, &a.Mtime.Nsec)
	code64(c, &f.Ctime)
	code32(c, &f.Links)
	code64(c, &f.Born)
	c.extent(&f.Xattrs)
	code16(c, &f.Flags)
	code16(c, &f.NameLength)
	code32(c, &f.ExtentCount)
	c.text(&f.Name, f.NameLength)
	codeList(c, &f.Extents, f.ExtentCount, c.extent)
}

func (c *codec) origin(by *Origin) {
	caller := &by.Caller
	length := uint16(len(caller.Comm))
	code64(c, &by.Cookie)
	code32(c, &by.Via)
	code32(c, &caller.UID, &caller.GID, &caller.PID)
	code16(c, &length)
	c.text(&caller.Comm, length)

	if !c.reading {
		c.b = caller.AppendItems(c.b, format.Caller{PID: caller.PID, Comm: caller.Comm})
	} else if caller.DecodeItems(c.take(len(c.b))) != nil {
		c.short = true
	}
}

func (c *codec) extent(e *Extent) { code64(c, &e.Offset, &e.Length, &e.Saved) }

func (c *codec) fids(fids ...*format.FID) {
	for _, f := range fids {
		code64(c, &f.Seq)
		code32(c, &f.OID, &f.Ver)
	}
}

func (c *codec) text(s *string, length uint16) {
	if c.reading {
		*s = string(c.take(int(length)))
	} else {
		c.b = append(c.b, *s...)
	}
}

func (c *codec) take(n int) []byte {
	if n > len(c.b) {
		c.b = nil
		c.short = true
		return make([]byte, n)
	}
	taken := c.b[:n]
	c.b = c.b[n:]
	return taken
}

func code16[T ~uint16](c *codec, v *T) {
	if c.reading {
		*v = T(binary.LittleEndian.Uint16(c.take(2)))
	} else {
		c.b = binary.LittleEndian.AppendUint16(c.b, uint16(*v))
	}
}

func code32[T ~uint32](c *codec, fields ...*T) {
	for _, v := range fields {
		if c.reading {
			*v = T(binary.LittleEndian.Uint32(c.take(4)))
		} else {
			c.b = binary.LittleEndian.AppendUint32(c.b, uint32(*v))
		}
	}
}

func code64[T ~int64 | ~uint64](c *codec, fields ...*T) {
	for _, v := range fields {
		if c.reading {
			*v = T(binary.LittleEndian.Uint64(c.take(8)))
		} else {
			c.b = binary.LittleEndian.AppendUint64(c.b, uint64(*v))
		}
	}
}

// codeList grows a list as it is read, since its count may be damaged.
func codeList[T any](c *codec, list *[]T, count uint32, code func(*T)) {
	for i := 0; i < int(count) && !c.short; i++ {
		if c.reading {
			*list = append(*list, *new(T))
		}
		code(&(*list)[i])
	}
}
