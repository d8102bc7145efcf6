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
	catalog  *Catalog
	pos      Address // it stands before the first record that is not less
	scan     scanner
	log      *plain // the log that scan is in; nil if pos has yet to be found
	end      int64  // that log's length when last looked at
	patches  uint64 // that log's count when the cursor entered it
	voidings uint64 // the patcher's count when the window was last emptied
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
	c.patcher.mu.RLock()
	defer c.patcher.mu.RUnlock()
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
	if voidings := cur.catalog.patcher.voidings.Load(); voidings != cur.voidings {
		cur.voidings = voidings
		cur.scan.window = cur.scan.window[:0]
	}
}

// enter starts at the beginning of the first log that is not before pos or,
// going back, of the last that is not after it. It returns that log's extent.
func (cur *Cursor) enter(back bool) (extent, bool) {
	c := cur.catalog
	c.patcher.mu.RLock()
	defer c.patcher.mu.RUnlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	i, found := c.logs.search(cur.pos.Log())
	if back && !found {
		i--
	}
	if i < 0 || i == len(c.logs.all) {
		return extent{}, false
	}
	p := c.logs.all[i]
	cur.log = p
	cur.end = p.written.size
	cur.patches = p.patches
	s := &cur.scan
	s.id = p.header.id
	s.name = p.header.id.FileName()
	s.window = s.window[:0]
	s.at = emptyExtent
	s.filled = false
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
	if cur.log == c.logs.last() {
		return false
	}
	cur.pos = max(cur.pos, MakeAddress(cur.scan.id+1, 0))
	cur.log = nil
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
			cur.scan.at = whole
			cur.pos = min(cur.pos, MakeAddress(cur.scan.id, whole.next))
		}
		if cur.scan.at.size == headerSize {
			cur.pos = MakeAddress(cur.scan.id, 0) - 1
			cur.log = nil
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
