package undo

import (
	"encoding/binary"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

// codec writes fields or reads them, so that one list of them serves both ways.
// encoding/binary would too, but its reflection costs more than the log's write.
type codec struct {
	b       []byte
	reading bool
	short   bool // it has run out of bytes, and reads zeros
}

func (c *codec) take(n int) []byte {
	if n > len(c.b) {
		c.b, c.short = nil, true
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

func (c *codec) text(s *string, length uint16) {
	if c.reading {
		*s = string(c.take(int(length)))
	} else {
		c.b = append(c.b, *s...)
	}
}

func (c *codec) fids(fids ...*format.FID) {
	for _, f := range fids {
		code64(c, &f.Seq)
		code32(c, &f.OID, &f.Ver)
	}
}

func (c *codec) extent(e *extent) { code64(c, &e.Offset, &e.Length, &e.Saved) }

// codeList grows a list as it is read, since its count may be damaged.
func codeList[T any](c *codec, list *[]T, count uint32, code func(*T)) {
	for i := 0; i < int(count) && !c.short; i++ {
		if c.reading {
			*list = append(*list, *new(T))
		}
		code(&(*list)[i])
	}
}

func (c *codec) name(n *nameImage) {
	n.Text = uint16(len(n.text))
	c.fids(&n.Dir, &n.Before, &n.After)
	code16(c, &n.Flags)
	code16(c, &n.Text)
	c.text(&n.text, n.Text)
}

func (c *codec) file(f *fileImage) {
	f.Text, f.Extents = uint16(len(f.text)), uint32(len(f.extents))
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
	code16(c, &f.Text)
	code32(c, &f.Extents)
	c.text(&f.text, f.Text)
	codeList(c, &f.extents, f.Extents, c.extent)
}

func (c *codec) origin(by *Origin) {
	length := uint16(len(by.Caller.Comm))
	code64(c, &by.Cookie)
	code32(c, &by.Via)
	code32(c, &by.Caller.UID, &by.Caller.GID, &by.Caller.PID)
	code16(c, &length)
	c.text(&by.Caller.Comm, length)
}

func (c *codec) record(r *record) {
	r.Sets, r.Names, r.Files = uint32(len(r.sets)), uint32(len(r.names)), uint32(len(r.files))
	code64(c, &r.Time, &r.Active)
	code32(c, &r.Segment)
	code64(c, &r.Bytes)
	code32(c, &r.Sets, &r.Names, &r.Files)
	codeList(c, &r.sets, r.Sets, func(id *fileset.ID) { code32(c, id) })
	codeList(c, &r.names, r.Names, c.name)
	codeList(c, &r.files, r.Files, c.file)
	if (c.reading && len(c.b) > 0) || r.by.Cookie != 0 || r.by.Via != 0 {
		c.origin(&r.by)
	}
}

func (r *record) encode() []byte {
	c := codec{b: make([]byte, 0, 512)}
	c.record(r)
	return c.b
}

func decodeRecord(epoch format.Epoch, b []byte) (*record, error) {
	c, r := codec{b: b, reading: true}, &record{epoch: epoch, by: Origin{Caller: format.UnknownCaller()}}
	if c.record(r); c.short {
		return nil, format.Errorf(syscall.EBADMSG, "an undo record of epoch %d is cut short", epoch)
	}
	return r, nil
}
