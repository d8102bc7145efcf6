package llog

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"time"
)

// Verify judges the body of a record whose checksum holds; an error makes the
// record damage. It is never given a filler, and may be nil.
type Verify func(Record) error

// image is a log's file in memory, where it holds still.
type image struct {
	id      LogID // 0 for the catalog
	name    string
	data    []byte
	missing bool
}

// readImage reads a file, or as much of it as can hold records.
func readImage(fsys FS, id LogID, limit int64) (image, error) {
	img := image{id: id, name: id.FileName()}
	if id == 0 {
		img.name = catalogName
	}
	err := withFile(fsys, img.name, func(f File) error {
		size, _, err := f.Stat()
		if err != nil {
			return err
		}
		img.data = make([]byte, min(size, limit))
		return readFull(f, img.name, img.data, 0)
	})
	if errors.Is(err, fs.ErrNotExist) {
		img.missing = true
		err = nil
	}
	return img, err
}

// survey is what a log holds, what is wrong with it, and what that cost.
type survey struct {
	image
	verify  Verify
	created int64
	damage  []Damage
	lost    []Loss
	pieces  []Record // the records and fillers of the repaired log

	end    uint32 // the index that follows the repaired log
	next   uint32 // the least index that the next piece may have
	filled bool   // a filler came last, so the index may jump
	losing bool   // damage came last
}

func newSurvey(img image, verify Verify) *survey {
	return &survey{image: img, verify: verify, created: time.Now().Unix(), next: 1, end: 1}
}

// surveyLog goes through a whole image. Only in the last log can a tail be torn.
// written, unless zero, is how far the log is known to reach.
func surveyLog(img image, uuid UUID, last bool, written extent, verify Verify) (*survey, error) {
	s := newSurvey(img, verify)
	size := int64(len(s.data))
	if s.missing {
		s.report(0, causeMissing)
		s.lose(maxIndex)
		return s, nil
	}
	h, live, err := readHeader(bytes.NewReader(s.data), s.name, s.id, uuid)
	if d, bad := errors.AsType[*Damage](err); bad {
		s.damage = append(s.damage, *d)
		if d.Cause != causeForeign { // Another volume's records would pass for ours.
			s.walk(extent{size: size, next: maxIndex + 1})
		}
		// Nothing shows that the file was no longer.
		s.lose(maxIndex)
		return s, nil
	}
	if err != nil {
		return nil, err
	}
	s.created = h.created
	if live == nil && (h.bitmapFor != 0 || s.id == 0) {
		s.report(bitmapAt, causeBitmap)
	}
	if le.Uint64(s.data[headerSize-tailSize:]) != headerSize {
		s.report(headerSize-tailSize, causeTail)
	}
	end := cmp.Or(written, h.synced)
	if size > end.size {
		if end, err = wholeRecords(bytes.NewReader(s.data), s.name, s.id, end, size); err != nil {
			return nil, err
		}
	}
	s.end = end.next
	s.walk(end)
	if size < end.size {
		s.report(size, causeShort)
		s.losing = true
	} else if !s.losing && !s.filled && s.next < end.next {
		s.report(end.size, "the log holds fewer records than its header says")
		s.losing = true
	}
	if !last && size > h.synced.size && !allZero(s.data[h.synced.size:]) {
		s.report(h.synced.size, "the file is longer than its header says")
	}
	// After a power failure the last log's header may lag behind what was synced.
	// Where there is damage as well, a tail cannot be trusted to be merely torn.
	doubtfulTail := len(s.damage) > 0 && size > end.size
	if last && (s.losing || doubtfulTail) {
		s.lose(maxIndex)
	} else if s.losing {
		s.lose(end.next - 1)
	}
	return s, nil
}

func allZero(b []byte) bool { return len(bytes.TrimLeft(b, "\x00")) == 0 }

func (s *survey) report(offset int64, cause string) {
	s.damage = append(s.damage, Damage{File: s.name, Offset: offset, Cause: cause})
}

// lose gives up the indexes from s.next to last, if there are any.
func (s *survey) lose(last uint32) {
	s.losing = false
	if last >= s.next {
		s.lost = append(s.lost, Loss{First: MakeAddress(s.id, s.next), Last: MakeAddress(s.id, last)})
		s.keep(Record{Address: MakeAddress(s.id, last), Type: TypeLost})
	}
}

func (s *survey) keep(r Record) {
	s.pieces = append(s.pieces, r)
	s.next = r.Address.Index() + 1
	s.filled = r.Type.isFiller()
	s.end = max(s.end, s.next)
}

// walk visits the records up to end, and after damage looks for the next good one.
func (s *survey) walk(end extent) {
	size := min(end.size, int64(len(s.data)))
	for offset := int64(headerSize); offset+align <= size; {
		r, fault := s.recordAt(offset, extent{size: size, next: end.next})
		if fault != "" {
			if !s.losing {
				s.report(offset, fault)
			}
			s.losing = true
			offset += s.stride(offset, size)
			continue
		}
		offset += r.Size
		if s.verify != nil && !r.Type.isFiller() {
			if err := s.verify(r); err != nil {
				s.report(r.Offset, err.Error())
				s.losing = true
				continue
			}
		}
		if s.losing {
			s.lose(r.Address.Index() - 1)
		}
		if !s.walksBack(r) { // The checksum leaves the tail out, so nothing is lost.
			s.report(offset-tailSize, causeTail)
		}
		s.keep(r)
	}
}

// recordAt returns the record at offset, or says why none can be there.
func (s *survey) recordAt(offset int64, end extent) (Record, string) {
	b := s.data[offset:end.size]
	h := decodeHead(b)
	if fault := h.fault(s.id, b, int64(len(b))); fault != "" {
		return Record{}, fault
	}
	r := Record{Address: MakeAddress(s.id, h.index), Type: h.typ, Offset: offset, Size: h.size}
	if !h.typ.isFiller() {
		if !bodyHolds(s.id, b[:h.size]) {
			return Record{}, causeChecksum
		}
		r.Body = b[headSize : h.size-tailSize]
	}
	if h.index >= end.next {
		return Record{}, "the log holds more records than its header says"
	}
	return r, orderFault(h.index, s.next, s.filled || s.losing || h.typ == TypeLost)
}

// stride returns how far to go on from a bad record: over all of it if its head
// and tail agree, since a body may hold what looks like a record.
func (s *survey) stride(offset, end int64) int64 {
	h := decodeHead(s.data[offset:])
	fits := h.size >= align && h.size%align == 0 && h.size <= end-offset
	if fits && tailHolds(s.data[offset:offset+h.size]) {
		return h.size
	}
	return align
}

// walksBack reports whether a backward walk gets from a record's end to its start.
func (s *survey) walksBack(r Record) bool {
	end := r.Offset + r.Size
	if !r.Type.isFiller() {
		return tailHolds(s.data[r.Offset:end])
	}
	// Padding whose tail is yet to be written is crossed by the records under it.
	back := scanner{id: s.id, window: s.data, at: extent{size: end}}
	for back.at.size > r.Offset {
		if _, err := back.prev(int64(len(s.data))); err != nil {
			return false
		}
	}
	return back.at.size == r.Offset
}

// endsLost reports whether there is a loss that no record follows, given whether
// that was so before this log.
func (s *survey) endsLost(before bool) bool {
	for _, r := range slices.Backward(s.pieces) {
		if !r.Type.isFiller() {
			return len(s.lost) > 0 && r.Address < s.lost[len(s.lost)-1].Last
		}
	}
	return before || len(s.lost) > 0
}

// rebuild returns the repaired file. Nothing refers to a record by its offset, so fillers
// shrink to the least size and need no holes. Cancellations are forgotten.
func (s *survey) rebuild(uuid UUID) []byte {
	b := make([]byte, headerSize)
	for i, r := range s.pieces {
		size := r.Size
		last := r.Address.Index()
		if r.Type.isFiller() {
			b = append(b, fillerHead(s.id, r.Type, align, last)...)
			size = align
			b = append(b, make([]byte, align-headSize-tailSize)...)
			if r.Type == TypePadding {
				last = s.after(i) - 1
			}
		} else {
			b = append(b, s.data[r.Offset:r.Offset+size-tailSize]...)
		}
		b = append(b, fillerTail(size, last)...)
	}
	h := header{created: s.created, uuid: uuid, id: s.id, synced: extent{size: int64(len(b)), next: s.end}}
	copy(b, h.encode(allLive(s.end)))
	return b
}

// after returns the index that follows a piece.
func (s *survey) after(piece int) uint32 {
	if piece+1 < len(s.pieces) {
		return s.pieces[piece+1].Address.Index()
	}
	return s.end
}
