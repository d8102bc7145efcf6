package llog

// Every log and the catalog begin with an 8 KiB header, which is record 0:
//
//	   0 head; its CRC covers bytes 0-11 and 16-87
//	  16 u64 creation time, in seconds
//	  24 u32 live records, plus one
//	  28 u32 offset of the bitmap, 88
//	  32 u32 size of each record, or 0 if they vary
//	  36 u32 flags
//	  40 u32 index in the catalog; 0, as the catalog is rewritten when it changes
//	  44 the volume's UUID, 16 bytes
//	  60 u64 log id; 0 for the catalog
//	  68 u32 length known to be synced
//	  72 u32 index that follows that length
//	  76 u32 CRC-32C of the bitmap
//	  80 u32 length of the file when the bitmap was written; 0 if it never was
//	  84 u32 format version
//	  88 bitmap of live records; bit 0 is the header's
//	8184 tail
//
// The first 88 bytes lie in one sector and change atomically, so a mismatch
// there is damage. The bitmap spans sectors and may tear, so the field at 80 is 0
// while it changes. As it only records cancellations, which can be made again,
// readers take a damaged one as all live.

import (
	"hash/crc32"
	"io"
	"math/bits"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

const (
	// Version is the format of the log files, the records in them included.
	Version = 1

	headerSize = 8192
	bitmapAt   = 88
	bitmapSize = headerSize - bitmapAt - tailSize
	maxIndex   = bitmapSize*8 - 1
	// maxFileSize is more than any log reaches: the last append begins below MaxLogSize.
	maxFileSize = MaxLogSize + MaxRecord + headerSize

	flagRemoveEmpty = 0x1
	flagCatalog     = 0x2
	flagPlain       = 0x4
)

// UUID ties log files to their volume.
type UUID [16]byte

// extent is a prefix of a log: its length, and the index that comes next.
type extent struct {
	size int64
	next uint32
}

var emptyExtent = extent{size: headerSize, next: 1}

func (e extent) possible() bool {
	sizeFits := e.size > headerSize && e.size <= maxFileSize && e.size%align == 0
	nextFits := e.next > 1 && e.next <= maxIndex+1
	return e == emptyExtent || (sizeFits && nextFits)
}

// header is the fields at the start of a log's file, which the layout above explains.
type header struct {
	created   int64
	live      uint32
	uuid      UUID
	id        LogID
	synced    extent
	bitmapCRC uint32
	bitmapFor int64
}

// bitmap has a bit for each index, which is set if that record is live.
type bitmap [bitmapSize]byte

// allLive returns the bitmap of a log in which nothing is cancelled.
func allLive(next uint32) *bitmap {
	var b bitmap
	for i := range next {
		b.set(i)
	}
	return &b
}

func (b *bitmap) has(index uint32) bool { return b[index/8]&(1<<(index%8)) != 0 }

func (b *bitmap) set(index uint32) { b[index/8] |= 1 << (index % 8) }

// hasAny reports whether any record from first to last is live.
func (b *bitmap) hasAny(first, last uint32) bool {
	for i := first; i <= last; i++ {
		if b.has(i) {
			return true
		}
	}
	return false
}

// live counts the records, without the header.
func (b *bitmap) live() uint32 {
	n := 0
	for i := 0; i < bitmapSize; i += 8 {
		n += bits.OnesCount64(le.Uint64(b[i:]))
	}
	return uint32(n - 1)
}

// encodeFields returns the part before the bitmap.
func (h *header) encodeFields() []byte {
	recordSize := uint32(0)
	flags := uint32(flagPlain | flagRemoveEmpty)
	if h.id == 0 {
		recordSize = align
		flags = flagCatalog
	}
	b := make([]byte, bitmapAt, headerSize)
	le.PutUint32(b, headerSize)
	le.PutUint32(b[8:], uint32(typeHeader))
	le.PutUint64(b[16:], uint64(h.created))
	le.PutUint32(b[24:], h.live+1)
	le.PutUint32(b[28:], bitmapAt)
	le.PutUint32(b[32:], recordSize)
	le.PutUint32(b[36:], flags)
	copy(b[44:], h.uuid[:])
	le.PutUint64(b[60:], uint64(h.id))
	le.PutUint32(b[68:], uint32(h.synced.size))
	le.PutUint32(b[72:], h.synced.next)
	le.PutUint32(b[76:], h.bitmapCRC)
	le.PutUint32(b[80:], uint32(h.bitmapFor))
	le.PutUint32(b[84:], Version)
	le.PutUint32(b[12:], checksum(0, b, b[headSize:]))
	return b
}

// encode takes live as the header's bitmap, and returns all 8 KiB.
func (h *header) encode(live *bitmap) []byte {
	h.live = live.live()
	h.bitmapCRC = crc32.Checksum(live[:], castagnoli)
	return append(append(h.encodeFields(), live[:]...), fillerTail(headerSize, 0)...)
}

// fieldsHold reports whether the part before the bitmap is a sound header.
func fieldsHold(b []byte) bool {
	isHeader := decodeHead(b) == head{size: headerSize, typ: typeHeader}
	return isHeader && le.Uint32(b[12:]) == checksum(0, b, b[headSize:bitmapAt])
}

// readHeader reads the header of the file with this name, which is log id's.
// The bitmap is nil if none was written or it does not match its checksum.
func readHeader(f io.ReaderAt, name string, id LogID, uuid UUID) (header, *bitmap, error) {
	b := make([]byte, headerSize)
	if err := readFull(f, name, b, 0); err != nil {
		return header{}, nil, err
	}
	if !fieldsHold(b) {
		return header{}, nil, &Damage{File: name, Cause: "bad header"}
	}
	if v := le.Uint32(b[84:]); v > Version {
		return header{}, nil, format.Errorf(syscall.EPROTONOSUPPORT,
			"log %s has format version %d, and this lfs reads up to %d: upgrade llfeed", name, v, Version)
	}
	h := header{
		created:   int64(le.Uint64(b[16:])),
		live:      le.Uint32(b[24:]) - 1,
		uuid:      UUID(b[44:60]),
		id:        LogID(le.Uint64(b[60:])),
		synced:    extent{size: int64(le.Uint32(b[68:])), next: le.Uint32(b[72:])},
		bitmapCRC: le.Uint32(b[76:]),
		bitmapFor: int64(le.Uint32(b[80:])),
	}
	switch {
	case h.uuid != uuid:
		return header{}, nil, &Damage{File: name, Cause: causeForeign}
	case h.id != id:
		return header{}, nil, &Damage{File: name, Cause: "the header is that of another log"}
	case !h.synced.possible():
		return header{}, nil, &Damage{File: name, Cause: "the header gives an impossible length"}
	}
	live := (*bitmap)(b[bitmapAt:])
	if h.bitmapFor == 0 || crc32.Checksum(live[:], castagnoli) != h.bitmapCRC {
		live = nil
	}
	return h, live, nil
}
