package llog

import (
	"errors"
	"io"
	"io/fs"
)

// errMoved tells a cursor that its log was patched or dropped under it.
var errMoved = errors.New("the log changed")

// Cursor walks a catalog's records in either direction, while others append,
// cancel and drop. It may still return a record that has been cancelled. It holds
// no descriptor, and is for one goroutine.
type Cursor struct {
	catalog *Catalog
	pos     Address // it stands before the first record that is not less
	scan    scanner
	log     *plain // the log that scan is in; nil if pos has yet to be found
	end     int64  // that log's length when last looked at
	patches uint64
	voids   uint64
}

// Cursor returns a cursor that stands before the record with this address or, if
// that is gone, before the next.
func (c *Catalog) Cursor(pos Address) *Cursor {
	cur := &Cursor{catalog: c, pos: pos}
	cur.scan.read = cur.read
	return cur
}

// Pos returns where the cursor stands.
func (cur *Cursor) Pos() Address { return cur.pos }

// Seek moves the cursor.
func (cur *Cursor) Seek(pos Address) {
	if pos < cur.pos || pos.Log() != cur.pos.Log() {
		cur.log = nil
	}
	cur.pos = pos
}

func (cur *Cursor) read(b []byte, offset int64) error {
	c := cur.catalog
	c.patching.RLock()
	defer c.patching.RUnlock()
	if cur.log.patches != cur.patches {
		return errMoved
	}
	err := c.readAt(cur.log, cur.scan.name, b, offset)
	if errors.Is(err, fs.ErrNotExist) {
		return &Damage{File: cur.scan.name, Cause: causeMissing}
	}
	return err
}

// forgetVoided drops what was read ahead, if a record in it may have been voided.
func (cur *Cursor) forgetVoided() {
	if voids := cur.catalog.voids.Load(); voids != cur.voids {
		cur.voids, cur.scan.window = voids, cur.scan.window[:0]
	}
}

// enter starts at the beginning of the first log that is not before pos or,
// going back, of the last that is not after it. It returns that log's extent.
func (cur *Cursor) enter(back bool) (extent, bool) {
	c := cur.catalog
	c.patching.RLock()
	defer c.patching.RUnlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	i, found := c.search(cur.pos.Log())
	if back && !found {
		i--
	}
	if i < 0 || i == len(c.logs) {
		return extent{}, false
	}
	p := c.logs[i]
	cur.log, cur.end, cur.patches = p, p.written.size, p.patches
	s := &cur.scan
	s.id, s.name, s.window, s.at, s.filled = p.header.id, p.header.id.FileName(), s.window[:0], emptyExtent, false
	return p.written, true
}

// Next returns the next record, fillers included, or io.EOF if there is none yet.
func (cur *Cursor) Next() (Record, error) {
	cur.forgetVoided()
	for {
		if cur.log == nil {
			if _, ok := cur.enter(false); !ok {
				return Record{}, io.EOF
			}
		}
		if cur.scan.at.size >= cur.end {
			if !cur.findMore() {
				return Record{}, io.EOF
			}
			continue
		}
		r, err := cur.scan.next(cur.end)
		switch {
		case errors.Is(err, errMoved):
			cur.log = nil
		case err != nil:
			return Record{}, err
		case r.Address >= cur.pos:
			cur.pos = r.Address + 1
			return r, nil
		}
	}
}

// findMore looks past what the cursor took for the end of its log.
func (cur *Cursor) findMore() bool {
	c := cur.catalog
	c.mu.Lock()
	defer c.mu.Unlock()
	if cur.end < cur.log.written.size {
		cur.end = cur.log.written.size
		return true
	}
	if cur.log == c.last() {
		return false
	}
	cur.pos, cur.log = max(cur.pos, MakeAddress(cur.scan.id+1, 0)), nil
	return true
}

// Prev returns the record before the cursor, or io.EOF if there is none.
func (cur *Cursor) Prev() (Record, error) {
	cur.forgetVoided()
	for {
		// After a Seek forward the scanner lags behind pos, so it starts afresh.
		if cur.log == nil || MakeAddress(cur.scan.id, cur.scan.at.next) < cur.pos {
			whole, ok := cur.enter(true)
			if !ok {
				return Record{}, io.EOF
			}
			cur.scan.at, cur.pos = whole, min(cur.pos, MakeAddress(cur.scan.id, whole.next))
		}
		if cur.scan.at.size == headerSize {
			cur.pos, cur.log = MakeAddress(cur.scan.id, 0)-1, nil
			continue
		}
		r, err := cur.scan.prev(cur.end)
		switch {
		case errors.Is(err, errMoved):
			cur.log = nil
		case err != nil:
			return Record{}, err
		case r.Address < cur.pos:
			cur.pos = r.Address
			return r, nil
		}
	}
}
