package llog

import (
	"bytes"
	"fmt"
	"io"
)

const windowSize = 128 << 10

// scanner verifies the records of one log, through a window on its file.
type scanner struct {
	id     LogID
	name   string
	read   func(b []byte, offset int64) error
	window []byte
	start  int64 // the window's offset in the file

	at     extent // where the next record is, and its least index
	filled bool   // a filler came last, so the index may jump
}

func (s *scanner) damage(offset int64, cause string) error {
	return &Damage{File: s.name, Offset: offset, Cause: cause}
}

// view returns n bytes at offset. If it must read, it reads from..to around them.
func (s *scanner) view(offset, n, from, to int64) ([]byte, error) {
	if offset < s.start || offset+n > s.start+int64(len(s.window)) {
		from = min(from, offset)
		to = max(to, offset+n)
		if int64(cap(s.window)) < to-from {
			s.window = make([]byte, max(to-from, min(2*int64(cap(s.window)), windowSize)))
		}
		s.window = s.window[:to-from]
		s.start = from
		if err := s.read(s.window, from); err != nil {
			s.window = s.window[:0]
			return nil, err
		}
	}
	return s.window[offset-s.start:][:n], nil
}

// recordAt verifies the record at offset, in a log that is end bytes long.
func (s *scanner) recordAt(offset, end int64) (Record, error) {
	if end-offset < align {
		return Record{}, s.damage(offset, causePastEnd)
	}
	ahead := min(offset+windowSize, end)
	b, err := s.view(offset, headSize, offset, ahead)
	if err != nil {
		return Record{}, err
	}
	h := decodeHead(b)
	if fault := h.fault(s.id, b, end-offset); fault != "" {
		return Record{}, s.damage(offset, fault)
	}
	r := Record{Address: MakeAddress(s.id, h.index), Type: h.typ, Offset: offset, Size: h.size}
	if h.typ.isFiller() {
		return r, nil
	}
	if b, err = s.view(offset, h.size, offset, ahead); err != nil {
		return Record{}, err
	}
	if !bodyHolds(s.id, b) {
		return Record{}, s.damage(offset, causeChecksum)
	}
	if !tailHolds(b) {
		return Record{}, s.damage(offset, causeTail)
	}
	r.Body = b[headSize : len(b)-tailSize]
	return r, nil
}

// next returns the record at s.at, which lies before end, and steps over it.
func (s *scanner) next(end int64) (Record, error) {
	r, err := s.recordAt(s.at.size, end)
	if err != nil {
		return Record{}, err
	}
	index := r.Address.Index()
	if fault := orderFault(index, s.at.next, s.filled || r.Type == TypeLost); fault != "" {
		return Record{}, s.damage(r.Offset, fault)
	}
	s.at = extent{size: r.Offset + r.Size, next: index + 1}
	s.filled = r.Type.isFiller()
	return r, nil
}

// orderFault says what is wrong with finding an index where next is due.
func orderFault(index, next uint32, mayJump bool) string {
	if index < next || (index > next && !mayJump) {
		return fmt.Sprintf("record %d stands where %d belongs", index, next)
	}
	return ""
}

// nextWhole is next for an unsynced record, which must also have its tail if it
// is a filler.
func (s *scanner) nextWhole(end int64) error {
	r, err := s.next(end)
	if err != nil || !r.Type.isFiller() {
		return err
	}
	tail, err := s.view(s.at.size-tailSize, tailSize, s.at.size, s.at.size)
	if err == nil && !bytes.Equal(tail, fillerTail(r.Size, r.Address.Index())) {
		return s.damage(r.Offset, causeTail)
	}
	return err
}

// prev returns the record that ends at s.at, and steps back over it.
func (s *scanner) prev(end int64) (Record, error) {
	at := s.at.size
	tail, err := s.view(at-tailSize, tailSize, max(at-windowSize, headerSize), at)
	if err != nil {
		return Record{}, err
	}
	size := int64(le.Uint32(tail))
	if size < align || size%align != 0 || size > at-headerSize {
		return Record{}, s.damage(at-tailSize, fmt.Sprintf("impossible record length %d", size))
	}
	r, err := s.recordAt(at-size, end)
	if err != nil {
		return Record{}, err
	}
	// A crash can leave a filler's head in place without its tail.
	if r.Size != size && (r.Size < size || !r.Type.isFiller()) {
		return Record{}, s.damage(at-tailSize, causeTail)
	}
	s.at = extent{size: r.Offset, next: r.Address.Index()}
	s.filled = false
	return r, nil
}

func fileScanner(f io.ReaderAt, name string, id LogID, from extent) *scanner {
	read := func(b []byte, offset int64) error { return readFull(f, name, b, offset) }
	return &scanner{id: id, name: name, read: read, at: from}
}

// scanFile visits the records of one file from a point on, until end or an error.
func scanFile(f File, name string, id LogID, from extent, end int64, visit func(Record)) error {
	for s := fileScanner(f, name, id, from); s.at.size < end; {
		r, err := s.next(end)
		if err != nil {
			return err
		}
		visit(r)
	}
	return nil
}
