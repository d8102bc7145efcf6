package format

// The binary form of an entry is what the feed file delivers and capi/llapi.h
// declares. It is packed and little-endian.
//
//	struct feed_entry            struct feed_entry_open
//	 0 u32 length, 8 | length     48 fid
//	 4 u32 type                   64 parent fid
//	 8 u64 seq                    80 u64 client NID, always 0@lo
//	16 u64 cookie                 88 u32 fsuid, 92 u32 fsgid, 96 u32 cap
//	24 u64 time                  100 u32 open flags, 104 u32 mode
//	32 u32 result                108 u32 path length, without the NUL
//	36 u32 flags                 112 path, NUL, zeros to a multiple of 8
//	40 u64 epoch
//
// The other fields follow as the items of item.go. Tag 0 pads the entry to its length.

import (
	"encoding/binary"
	"syscall"
)

const (
	// MaxEntrySize is a buffer size that holds any entry, FEED_ENTRY_MAX in C.
	MaxEntrySize = 64 << 10
	// MaxPath is the longest path in an entry. A longer one keeps its tail.
	MaxPath = 16 << 10

	maxText  = 1 << 10 // the limit of all other text, which keeps an entry within MaxEntrySize
	pathAt   = 112
	minSize  = pathAt + 8
	statSize = 56
	localNID = 9 << 48
)

var le = binary.LittleEndian

// Append appends the entry's binary form to b.
func (e *Entry) Append(b []byte) []byte {
	start := len(b)
	flags := e.Flags
	if max(len(e.Path), len(e.OldPath), len(e.Target)) > MaxPath {
		flags |= FlagPathTruncated
	}
	path := tail(e.Path, MaxPath)

	b = le.AppendUint32(le.AppendUint32(b, 0), uint32(e.Type))
	b = le.AppendUint64(le.AppendUint64(b, uint64(e.Seq)), uint64(e.Cookie))
	b = le.AppendUint64(b, uint64(e.Time))
	b = le.AppendUint32(le.AppendUint32(b, uint32(e.Result)), uint32(flags))
	b = le.AppendUint64(b, uint64(e.Epoch))
	b = le.AppendUint64(e.Parent.Append(e.FID.Append(b)), localNID)
	for _, n := range [...]uint32{e.Caller.UID, e.Caller.GID, e.Caller.Cap, e.OpenFlags, e.Mode, uint32(len(path))} {
		b = le.AppendUint32(b, n)
	}
	b = pad(append(append(b, path...), 0), start, 8)
	b = pad(e.appendItems(b), start, 8)
	le.PutUint32(b[start:], uint32(len(b)-start))
	return b
}

func (e *Entry) appendItems(b []byte) []byte {
	b = e.Caller.AppendItems(b, Caller{Cap: e.Caller.Cap})
	if s := &e.Stat; s.Valid {
		b = le.AppendUint64(appendItemHead(b, tagStat, statSize), s.Size)
		b = le.AppendUint32(le.AppendUint32(le.AppendUint32(b, s.Owner), s.Group), s.Nlink)
		for _, t := range [...]FileTime{s.Atime, s.Mtime, s.Ctime} {
			b = le.AppendUint32(le.AppendUint64(b, uint64(t.Sec)), t.Nsec)
		}
	}
	b = appendString(b, tagOldPath, e.OldPath, MaxPath)
	if !e.OldParent.IsZero() {
		b = e.OldParent.Append(appendItemHead(b, tagOldParent, FIDSize))
	}
	if !e.Other.IsZero() {
		b = e.Other.Append(appendItemHead(b, tagOther, FIDSize))
	}
	b = appendString(b, tagTarget, e.Target, MaxPath)
	b = appendNumber(b, tagChanged, uint32(e.Changed))
	b = appendString(b, tagXattr, e.Xattr, maxText)
	b = appendString(b, tagEvent, string(e.Event), maxText)
	b = appendString(b, tagSubject, e.Subject, maxText)
	b = appendString(b, tagReason, e.Reason, maxText)
	if e.Since != 0 {
		b = le.AppendUint64(appendItemHead(b, tagSince, 8), uint64(e.Since))
	}
	return b
}

// Raw is one entry in binary form, as Split returns it.
type Raw []byte

// Split cuts the first entry off a buffer of entries.
func Split(b []byte) (entry Raw, rest []byte, err error) {
	if len(b) < minSize {
		return nil, nil, Errorf(syscall.EBADMSG, "bad entry: %d bytes are too few", len(b))
	}
	size := int(le.Uint32(b))
	if size < minSize || size > MaxEntrySize || size%8 != 0 || size > len(b) {
		return nil, nil, Errorf(syscall.EBADMSG, "bad entry: length %d in a buffer of %d bytes", size, len(b))
	}
	return Raw(b[:size]), b[size:], nil
}

// Type returns the entry's type.
func (r Raw) Type() Type { return Type(le.Uint32(r[4:])) }

// Seq returns the entry's number.
func (r Raw) Seq() Seq { return Seq(le.Uint64(r[8:])) }

// Time returns the time of the event.
func (r Raw) Time() Time { return Time(le.Uint64(r[24:])) }

// Flags returns the entry's flags.
func (r Raw) Flags() Flags { return Flags(le.Uint32(r[36:])) }

// Epoch returns the entry's epoch.
func (r Raw) Epoch() Epoch { return Epoch(le.Uint64(r[40:])) }

// Stamp sets what differs between the feeds that deliver one stored entry: its
// number, and flags to add.
func (r Raw) Stamp(seq Seq, flags Flags) {
	le.PutUint64(r[8:], uint64(seq))
	le.PutUint32(r[36:], uint32(r.Flags()|flags))
}

// Decode fills e, which keeps no reference to r.
func (r Raw) Decode(e *Entry) error {
	pathLen := int(le.Uint32(r[108:]))
	if pathLen >= len(r)-pathAt {
		return Errorf(syscall.EBADMSG, "bad entry %d: its path overruns it", r.Seq())
	}
	*e = Entry{
		Type: r.Type(), Seq: r.Seq(), Cookie: Cookie(le.Uint64(r[16:])), Time: r.Time(),
		Result: syscall.Errno(le.Uint32(r[32:])), Flags: r.Flags(), Epoch: r.Epoch(),
		FID: DecodeFID(r[48:]), Parent: DecodeFID(r[64:]),
		Caller:    Caller{UID: le.Uint32(r[88:]), GID: le.Uint32(r[92:]), Cap: le.Uint32(r[96:])},
		OpenFlags: le.Uint32(r[100:]), Mode: le.Uint32(r[104:]),
		Path: string(r[pathAt : pathAt+pathLen]),
	}
	for items := r[(pathAt+pathLen+8)&^7:]; len(items) > 0; {
		it, rest, ok := cutItem(items)
		if !ok {
			return Errorf(syscall.EBADMSG, "bad entry %d: item %d has length %d", e.Seq, it.tag, it.size)
		}
		e.decodeItem(it)
		items = rest
	}
	return nil
}

func (e *Entry) decodeItem(it item) {
	data := it.data
	fileTime := func(at int) FileTime { return FileTime{Sec: int64(le.Uint64(data[at:])), Nsec: le.Uint32(data[at+8:])} }
	switch it.tag {
	case tagStat:
		e.Stat = Stat{
			Valid: true, Size: le.Uint64(data),
			Owner: le.Uint32(data[8:]), Group: le.Uint32(data[12:]), Nlink: le.Uint32(data[16:]),
			Atime: fileTime(20), Mtime: fileTime(32), Ctime: fileTime(44),
		}
	case tagOldPath:
		e.OldPath = it.text()
	case tagOldParent:
		e.OldParent = DecodeFID(data)
	case tagOther:
		e.Other = DecodeFID(data)
	case tagTarget:
		e.Target = it.text()
	case tagChanged:
		e.Changed = Changed(le.Uint32(data))
	case tagXattr:
		e.Xattr = it.text()
	case tagEvent:
		e.Event = Event(it.text())
	case tagSubject:
		e.Subject = it.text()
	case tagReason:
		e.Reason = it.text()
	case tagSince:
		e.Since = Time(le.Uint64(data))
	default:
		e.Caller.decodeItem(it)
	}
}
