package changelog

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Reader walks one consumer's committed entries, from the first that is not
// consumed. It holds nothing in memory but a window on the log, and is for one goroutine.
type Reader struct {
	log      *Log
	consumer *Consumer
	cursor   *llog.Cursor

	passed  format.Seq // the last entry that it has stepped over
	visible format.Seq
	lost    format.Seq
	head    format.Raw // the next entry, if it has been found
	target  target
	at      llog.Address // where head is
}

// NewReader returns a reader of a consumer's entries.
func (l *Log) NewReader(c *Consumer) *Reader {
	return &Reader{log: l, consumer: c, cursor: l.catalog.Cursor(0)}
}

// SetAttached says whether someone waits for a consumer's entries, which then
// commit at once and may outnumber its abort size for a while.
func (l *Log) SetAttached(c *Consumer, attached bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.reader = attached; attached && c.visible != c.pos.Last {
		l.epochs.hurry.raise()
	}
}

// Visible returns the number of the consumer's last committed entry.
func (l *Log) Visible(c *Consumer) format.Seq {
	l.mu.Lock()
	defer l.mu.Unlock()
	return c.visible
}

var alreadyClosed = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// Ready returns a channel that is closed once the consumer has a committed entry
// after seq that is not consumed, or never will.
func (l *Log) Ready(c *Consumer, seq format.Seq) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.visible > max(seq, c.pos.Acked) || c.removed || l.failed.Load() {
		return alreadyClosed
	}
	if c.ready == nil {
		c.ready = make(chan struct{})
	}
	return c.ready
}

// Wake closes the channels that Ready has returned.
func (l *Log) Wake(c *Consumer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.wake()
}

// Passed returns the last entry that the reader has stepped over, and a cursor
// with which to acknowledge it.
func (r *Reader) Passed() (format.Seq, llog.Address) {
	if r.head != nil {
		return r.passed, r.at
	}
	return r.passed, r.cursor.Pos()
}

// Refresh takes in what was committed or consumed since the last call. It gives
// io.EOF if the consumer is removed.
func (r *Reader) Refresh() error {
	l, c := r.log, r.consumer
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.removed {
		return io.EOF
	}
	r.visible, r.lost = c.visible, c.pos.Lost
	if c.pos.Acked > r.passed {
		r.passed, r.head = c.pos.Acked, nil
	}
	if r.head == nil && c.pos.Cursor > r.cursor.Pos() {
		r.cursor.Seek(c.pos.Cursor)
	}
	if l.failed.Load() && r.passed >= r.visible {
		return l.catalog.Err()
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
			return nil, 0, r.log.noteDamage(err)
		}
	}
	return r.head, r.target.seq, nil
}

// SkipTo passes every entry up to seq.
func (r *Reader) SkipTo(seq format.Seq) {
	if seq > r.passed {
		r.passed, r.head = seq, nil
	}
}

// Step passes the entry that Peek returned.
func (r *Reader) Step() { r.passed, r.head = r.target.seq, nil }

// Read fills buf with whole entries, as the consumer is to see them. If there are
// none it gives EAGAIN, and if the next does not fit, EINVAL.
func (r *Reader) Read(buf []byte) (n int, err error) {
	for err = r.Refresh(); err == nil; r.Step() {
		var raw format.Raw
		if raw, _, err = r.Peek(); err != nil {
			break
		}
		if len(raw) > len(buf)-n {
			err = syscall.EINVAL
			break
		}
		format.Raw(buf[n:n+copy(buf[n:], raw)]).Stamp(r.target.seq, r.target.flags)
		n += len(raw)
	}
	if n > 0 {
		return n, nil
	}
	return 0, err
}

// find reads on to the consumer's next entry, or to the reason why there is none.
func (r *Reader) find() error {
	for {
		record, err := r.cursor.Next()
		if errors.Is(err, io.EOF) {
			return r.explain(llog.Record{Address: r.cursor.Pos()})
		}
		if err != nil {
			return err
		}
		if record.Type != recEntry {
			continue
		}
		ev, err := decodeEvent(record)
		t, mine := ev.find(r.consumer.ID)
		switch {
		case err != nil:
			r.cursor.Seek(record.Address)
			return err
		case !mine || t.seq <= r.passed:
			continue
		case t.seq > max(r.passed, r.lost)+1 || t.seq > r.visible:
			r.cursor.Seek(record.Address)
			return r.explain(record)
		}
		r.head, r.target, r.at = ev.raw, t, record.Address
		return nil
	}
}

// explain accounts for an entry that is not where it belongs, before record.
func (r *Reader) explain(record llog.Record) error {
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

// noteDamage returns err, and keeps it for status if it is damage.
func (l *Log) noteDamage(err error) error {
	if damage, ok := errors.AsType[*llog.Damage](err); ok {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.damage == nil {
			l.damage = damage
			slog.Error(damage.Error())
		}
	}
	return err
}
