package llog

import (
	"bytes"
	"errors"
	"hash/crc32"
	"slices"
	"syscall"
	"testing"
)

func sampleRecords() []byte {
	var b Batch
	for _, size := range []int{0, 9, 50} {
		b.Add(1, func(body []byte) []byte { return append(body, bytes.Repeat([]byte{7}, size)...) })
	}
	b.seal(1, 1)
	return slices.Concat(b.buf, fillerHead(1, TypePadding, 64, 4), make([]byte, 40), fillerTail(64, 5))
}

// signRecords corrects the checksums, which the fuzzer would never get past.
func signRecords(b []byte) {
	for len(b) >= align {
		h := decodeHead(b)
		if h.size < align || h.size > int64(len(b)) {
			return
		}
		body := b[headSize : h.size-tailSize]
		if h.typ.isFiller() {
			body = nil
		}
		le.PutUint32(b[12:], checksum(1, b, body))
		b = b[h.size:]
	}
}

// walkBothWays returns the first error of each walk.
func walkBothWays(data []byte) error {
	size := int64(len(data))
	var forth, back error
	for s := fileScanner(bytes.NewReader(data), "log", 1, emptyExtent); s.at.size < size && forth == nil; {
		_, forth = s.next(size)
	}
	for s := fileScanner(bytes.NewReader(data), "log", 1, extent{size: size}); s.at.size > headerSize && back == nil; {
		_, back = s.prev(size)
	}
	return errors.Join(forth, back)
}

// FuzzLog feeds the parsers any header fields and records. Whatever they are,
// walks end, and a repair gives a log that is sound.
func FuzzLog(f *testing.F) {
	records := sampleRecords()
	for _, synced := range []extent{emptyExtent, {headerSize + 32, 2}, {headerSize + int64(len(records)), 6}} {
		h := header{id: 1, synced: synced, bitmapFor: synced.size, bitmapCRC: crc32.Checksum(make([]byte, bitmapSize), castagnoli)}
		f.Add(h.encodeFields(), records, true, true)
		f.Add(h.encodeFields(), records[32:], false, false)
	}
	f.Fuzz(func(t *testing.T, fields, records []byte, sign, last bool) {
		data := slices.Concat(make([]byte, headerSize-tailSize), fillerTail(headerSize, 0), records)
		copy(data[:bitmapAt], fields)
		if sign {
			Resign(data)
			signRecords(data[headerSize:])
		}
		walked := walkBothWays(data)
		if walked != nil && !errors.Is(walked, syscall.EBADMSG) {
			t.Fatal(walked)
		}
		s, err := surveyLog(image{id: 1, data: data}, UUID{}, last, extent{}, nil)
		if errors.Is(err, syscall.EPROTONOSUPPORT) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		if len(s.damage) == 0 && (len(s.lost) > 0 || (!last && walked != nil)) {
			t.Fatalf("no damage is reported, yet %v are lost and walking gives %v", s.lost, walked)
		}
		repaired := s.rebuild(UUID{})
		again, err := surveyLog(image{id: 1, data: repaired}, UUID{}, false, extent{}, nil)
		if err = errors.Join(err, walkBothWays(repaired)); err != nil {
			t.Fatal(err)
		}
		if len(again.damage) > 0 || len(again.pieces) != len(s.pieces) {
			t.Fatalf("the repaired log has %d of %d records, and %v", len(again.pieces), len(s.pieces), again.damage)
		}
	})
}
