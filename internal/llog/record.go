package llog

// A record is little-endian, and a multiple of 32 bytes long so that neither
// its head nor its tail can straddle a sector:
//
//	head  u32 length, u32 index, u32 type, u32 CRC-32C
//	body  padded with zeros
//	tail  u32 length, u32 index; for walking backwards
//
// The CRC covers the rest of the head and the body. It starts from the log's id,
// so a block left over from another log never passes.
//
// A filler replaces a run of records. Its CRC covers the head alone, because the
// body is stale or a hole. Its tail has the run's last index. The head of padding
// has the first; that of a repair's filler has the last too, so that a reader who
// resumes anywhere in the lost run still meets it.

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

const (
	headSize = 16
	tailSize = 8
	align    = 32
	// MaxRecord is the largest size of a record, head and tail included.
	MaxRecord = 8 << 20
)

// Type tells what a record's body holds.
type Type uint32

const (
	typeHeader  Type = 0x10645539
	typeCatalog Type = 0x1064553b
	// TypePadding stands where cancelled records were.
	TypePadding Type = 0x10600000
	// TypeLost stands where a repair found damage, with the last address that was lost.
	TypeLost Type = 0x10600001
)

func (t Type) isFiller() bool { return t == TypePadding || t == TypeLost }

// LogID numbers the plain logs of a catalog, from 1, in the order of their records.
type LogID uint64

// FileName returns the name of the log's file.
func (id LogID) FileName() string { return fmt.Sprintf("%012x.llog", uint64(id)) }

// Address says where a record is: its log and its index there. Later records have
// greater addresses, and reclaiming space changes none. 0 precedes every record.
type Address uint64

// MakeAddress joins a log and an index.
func MakeAddress(id LogID, index uint32) Address { return Address(id)<<16 | Address(index) }

// Log returns the log that holds the record.
func (a Address) Log() LogID { return LogID(a >> 16) }

// Index returns the record's index in its log.
func (a Address) Index() uint32 { return uint32(a & 0xffff) }

func (a Address) String() string { return fmt.Sprintf("%d.%d", a.Log(), a.Index()) }

// Record is a record that has been read and verified.
type Record struct {
	Address Address
	Type    Type
	Offset  int64
	Size    int64
	Body    []byte // with its padding; valid until the next read, and nil for a filler
}

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

type head struct {
	size  int64
	index uint32
	typ   Type
}

func decodeHead(b []byte) head {
	return head{size: int64(le.Uint32(b)), index: le.Uint32(b[4:]), typ: Type(le.Uint32(b[8:]))}
}

func checksum(id LogID, record, body []byte) uint32 {
	return crc32.Update(crc32.Update(uint32(id), castagnoli, record[:12]), castagnoli, body)
}

// fault says what is wrong with a head that has room bytes left in its file.
func (h head) fault(id LogID, b []byte, room int64) string {
	switch {
	case h.size < align || h.size%align != 0 || (h.size > MaxRecord && !h.typ.isFiller()):
		return fmt.Sprintf("impossible record length %d", h.size)
	case h.size > room:
		return causePastEnd
	case h.index == 0 || h.index > maxIndex:
		return fmt.Sprintf("impossible record index %d", h.index)
	case h.typ.isFiller() && le.Uint32(b[12:]) != checksum(id, b, nil):
		return causeChecksum
	}
	return ""
}

// bodyHolds reports whether a whole record that is not a filler matches its checksum.
func bodyHolds(id LogID, record []byte) bool {
	return le.Uint32(record[12:]) == checksum(id, record, record[headSize:len(record)-tailSize])
}

// tailHolds reports whether a whole record's tail repeats its length and index.
func tailHolds(record []byte) bool {
	return le.Uint64(record[len(record)-tailSize:]) == le.Uint64(record)
}

func fillerHead(id LogID, t Type, size int64, first uint32) []byte {
	b := le.AppendUint32(nil, uint32(size))
	b = le.AppendUint32(b, first)
	b = le.AppendUint32(b, uint32(t))
	return le.AppendUint32(b, checksum(id, b, nil))
}

func fillerTail(size int64, last uint32) []byte {
	return le.AppendUint32(le.AppendUint32(nil, uint32(size)), last)
}

// Batch collects records for one Append. The zero value is empty.
type Batch struct {
	buf   []byte
	count uint32
}

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() {
	b.buf = b.buf[:0]
	b.count = 0
}

// Len returns the number of records.
func (b *Batch) Len() int { return int(b.count) }

// Add adds a record whose body is what appendBody appends, and returns that body.
func (b *Batch) Add(t Type, appendBody func([]byte) []byte) []byte {
	var zeros [align + tailSize]byte
	start := len(b.buf)
	b.buf = appendBody(append(b.buf, zeros[:headSize]...))
	end := len(b.buf)
	b.buf = append(b.buf, zeros[:tailSize+(start-end-tailSize)&(align-1)]...)
	le.PutUint32(b.buf[start:], uint32(len(b.buf)-start))
	le.PutUint32(b.buf[start+8:], uint32(t))
	b.count++
	return b.buf[start+headSize : end]
}

// seal gives the records their indexes, checksums and tails, for a place in a log.
func (b *Batch) seal(id LogID, index uint32) {
	for rest := b.buf; len(rest) > 0; index++ {
		record := rest[:le.Uint32(rest)]
		le.PutUint32(record[4:], index)
		le.PutUint32(record[12:], checksum(id, record, record[headSize:len(record)-tailSize]))
		copy(record[len(record)-tailSize:], record[:tailSize])
		rest = rest[len(record):]
	}
}
