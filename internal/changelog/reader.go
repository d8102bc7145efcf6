package changelog

import (
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Reader walks one consumer's committed entries, from the first that is not
// consumed. It holds nothing in memory but a window on the log, and is for one goroutine.
type Reader struct {
	mu       *logMutex
	appender *appender // knows of failure, and keeps damage for status
	consumer *Consumer
	cursor   *llog.Cursor

	passed format.Seq // the last entry that it has stepped over

	// These are the consumer's, as of the last Refresh.
	visible format.Seq
	lost    format.Seq

	// head is the next entry, or nil if that has yet to be found. The fields after it describe it.
	head    format.Raw
	target  target
	address llog.Address
}

// NewReader returns a reader of a consumer's entries.
func (l *Log) NewReader(c *Consumer) *Reader {
	return &Reader{mu: &l.mu, appender: l.appender, consumer: c, cursor: l.catalog.Cursor(0)}
}

// Passed returns the last entry that the reader has stepped over, and an address
// with which to acknowledge it.
func (r *Reader) Passed() (format.Seq, llog.Address) {
	if r.head != nil {
		return r.passed, r.address
	}
	return r.passed, r.cursor.Pos()
}

// Refresh takes in what was committed or consumed since the last call. It gives
// io.EOF if the consumer is removed.
func (r *Reader) Refresh() error {
	c := r.consumer
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.removed {
		return io.EOF
	}
	r.visible = c.visible
	r.lost = c.pos.Lost
	r.SkipTo(c.pos.Acked)
	if r.head == nil && c.pos.Cursor > r.cursor.Pos() {
		r.cursor.Seek(c.pos.Cursor)
	}
	if r.passed >= r.visible {
		return r.appender.err()
	}
	return nil
}

// Peek returns the next entry as it is stored, valid until Step, and its number.
// It gives EAGAIN if Refresh has seen no more.
func (r *Reader) Peek() (format.Raw, format.Seq, error) {
	for r.head == nil {
		if r.passed >= r.visible {
			return nil, 0, syscall.EAGAIN
		}
		if err := r.find(); err != nil {
			return nil, 0, r.appender.noteDamage(err)
		}
	}
	return r.head, r.target.seq, nil
}

// SkipTo passes every entry up to seq.
func (r *Reader) SkipTo(seq format.Seq) {
	if seq > r.passed {
		r.passed = seq
		r.head = nil
	}
}

// Step passes the entry that Peek returned.
func (r *Reader) Step() {
	r.passed = r.target.seq
	r.head = nil
}

// Read fills buf with whole entries, as the consumer is to see them. If there are
// none it gives EAGAIN, and if the next does not fit, EINVAL.
func (r *Reader) Read(buf []byte) (n int, err error) {
	if err := r.Refresh(); err != nil {
		return 0, err
	}
	for {
		raw, seq, err := r.Peek()
		if err == nil && len(raw) > len(buf)-n {
			err = syscall.EINVAL
		}
		if err != nil && n == 0 {
			return 0, err
		}
		if err != nil { // The next call meets it again.
			return n, nil
		}
		n += copyStamped(buf[n:], raw, seq, r.target.flags)
		r.Step()
	}
}

// copyStamped copies a stored entry, gives the copy one consumer's number and flags, and returns its length.
func copyStamped(buf []byte, raw format.Raw, seq format.Seq, flags format.Flags) int {
	n := copy(buf, raw)
	format.Raw(buf[:n]).Stamp(seq, flags)
	return n
}

// find reads on to the consumer's next entry, or to the reason why there is none.
func (r *Reader) find() error {
	for {
		record, err := r.cursor.Next()
		if errors.Is(err, io.EOF) {
			return r.explainMissing(llog.Record{Address: r.cursor.Pos()})
		}
		if err != nil {
			return err
		}
		if record.Type != recEntry {
			continue
		}
		ev, err := decodeEvent(record)
		if err != nil {
			r.cursor.Seek(record.Address)
			return err
		}
		t, mine := ev.find(r.consumer.ID)
		if !mine || t.seq <= r.passed {
			continue
		}
		skipsNumbers := t.seq > max(r.passed, r.lost)+1
		if skipsNumbers || t.seq > r.visible {
			r.cursor.Seek(record.Address)
			return r.explainMissing(record)
		}
		r.head = ev.raw
		r.target = t
		r.address = record.Address
		return nil
	}
}

// explainMissing accounts for an entry that is not where it belongs, before record.
func (r *Reader) explainMissing(record llog.Record) error {
	missing := r.passed + 1
	if err := r.Refresh(); err != nil || r.passed >= missing { // It expired, and was cancelled.
		return err
	}
	if r.passed < r.lost {
		r.passed = r.lost
		return nil
	}
	return badRecord(record, fmt.Sprintf("entry %d of %s is missing", missing, format.Quote(r.consumer.Name)))
}
