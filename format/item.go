package format

// An item is one optional field, in a form that lets later versions add fields which older
// readers skip: u16 tag, u16 data length, data, zeros to a multiple of 4. Text data ends in a
// NUL, which the length counts.

type tag uint16

const (
	tagPad       tag = iota
	tagPID           // u32
	tagComm          // text
	tagStat          // u64 size; u32 owner, group, nlink; atime, mtime, ctime as s64 seconds and u32 nanoseconds
	tagOldPath       // text
	tagOldParent     // fid
	tagOther         // fid
	tagTarget        // text
	tagChanged       // u32
	tagXattr         // text
	tagEvent         // text
	tagSubject       // text
	tagReason        // text
	tagSince         // u64
	tagCap           // u32; an entry has it in its head instead
)

// leastItemSize is the size of each item's data. A later version may lengthen an item.
var leastItemSize = [...]int{
	tagPID: 4, tagComm: 1, tagStat: statSize, tagOldPath: 1, tagOldParent: FIDSize, tagOther: FIDSize,
	tagTarget: 1, tagChanged: 4, tagXattr: 1, tagEvent: 1, tagSubject: 1, tagReason: 1, tagSince: 8, tagCap: 4,
}

const itemHeadSize = 4

type item struct {
	tag  tag
	size int
	data []byte
}

func (it item) text() string { return string(it.data[:len(it.data)-1]) }

// cutItem cuts the first item off b. It reports false if that overruns b, or is too short for its tag.
func cutItem(b []byte) (it item, rest []byte, ok bool) {
	if len(b) < itemHeadSize {
		return item{}, nil, false
	}
	it = item{tag: tag(le.Uint16(b)), size: int(le.Uint16(b[2:]))}
	end := (itemHeadSize + it.size + 3) &^ 3
	tooShort := int(it.tag) < len(leastItemSize) && it.size < leastItemSize[it.tag]
	if tooShort || end > len(b) {
		return it, nil, false
	}
	it.data = b[itemHeadSize:][:it.size]
	return it, b[end:], true
}

func appendItemHead(b []byte, t tag, size int) []byte {
	return le.AppendUint16(le.AppendUint16(b, uint16(t)), uint16(size))
}

func appendNumber(b []byte, t tag, n uint32) []byte {
	if n == 0 {
		return b
	}
	return le.AppendUint32(appendItemHead(b, t, 4), n)
}

func appendString(b []byte, t tag, s string, limit int) []byte {
	if s == "" {
		return b
	}
	start := len(b)
	s = tail(s, limit)
	return pad(append(append(appendItemHead(b, t, len(s)+1), s...), 0), start, 4)
}

func tail(s string, limit int) string { return s[max(0, len(s)-limit):] }

func pad(b []byte, start, multiple int) []byte {
	var zeros [8]byte
	return append(b, zeros[:(start-len(b))&(multiple-1)]...)
}
