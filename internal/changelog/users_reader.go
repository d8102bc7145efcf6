package changelog

import (
	"io"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// UsersReader walks the committed records that some changelog user has yet to
// clear. There can be any number of them, each for one goroutine.
type UsersReader struct {
	// reader follows a private copy of the slowest user. Following the user itself,
	// it would skip what that one clears meanwhile and another still has.
	reader *Reader
	end    format.Seq

	mu        *logMutex
	appender  *appender
	consumers *consumerSet
	commits   schedule
}

// NewUsersReader returns a reader of the records from start to end, both included.
func (l *Log) NewUsersReader(start, end format.Seq) *UsersReader {
	r := &UsersReader{
		reader: l.NewReader(&Consumer{}), end: end,
		mu: &l.mu, appender: l.appender, consumers: &l.consumers, commits: l.epochs.commits,
	}
	r.reader.passed = max(start, 1) - 1
	return r
}

// Index returns the number of the changelog's last record, once everything done
// before the call has committed. It is 0 if there are no users.
func (l *Log) Index() (format.Seq, error) {
	if err := l.capture.Flush(); err != nil && !llog.IsFull(err) {
		return 0, err
	}
	err := l.Commit()
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.consumers.slowestUser(); c != nil {
		return c.visible, err
	}
	return 0, err
}

// refresh copies the slowest user anew.
func (r *UsersReader) refresh() error {
	copied := r.reader.consumer
	r.mu.Lock()
	if c := r.consumers.slowestUser(); c != nil {
		copied.ID = c.ID
		copied.Name = c.Name
		copied.pos = c.pos
		copied.visible = c.visible
	} else { // The records went with the last user.
		copied.pos.Acked = copied.visible
	}
	r.mu.Unlock()
	return r.reader.Refresh()
}

// Read fills buf, which must hold any entry, with whole entries. It gives EAGAIN if
// there are none yet, and io.EOF after the end.
func (r *UsersReader) Read(buf []byte) (n int, err error) {
	err = r.refresh()
	for err == nil {
		var raw format.Raw
		raw, err = r.peek()
		if err != nil {
			break
		}
		if len(raw) > len(buf)-n {
			return n, nil
		}
		n += copyStamped(buf[n:], raw, r.reader.target.seq, 0)
		r.reader.Step()
	}
	if n > 0 {
		return n, nil
	}
	return 0, err
}

// peek returns the next record, which is the head of the inner reader.
func (r *UsersReader) peek() (format.Raw, error) {
	in := r.reader
	for in.passed < r.end {
		if in.head != nil && in.target.seq > r.end {
			break
		}
		if in.head != nil {
			return in.head, nil
		}
		if in.passed >= in.visible {
			return nil, syscall.EAGAIN
		}
		if err := r.find(); err != nil {
			return nil, err
		}
	}
	return nil, io.EOF
}

// find is Reader.find, for which a record that has been cleared meanwhile is not missing.
func (r *UsersReader) find() error {
	wanted := r.reader.passed + 1
	err := r.reader.find()
	if err == nil {
		return nil
	}
	if r.refresh() == nil && r.reader.passed >= wanted {
		return nil
	}
	return r.appender.noteDamage(err)
}

// Ready returns a channel that is closed when Read may have more, or nil while
// there are no users.
func (r *UsersReader) Ready() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.consumers.slowestUser()
	if c == nil {
		return nil
	}
	if c.pos.Last > c.visible {
		r.commits.hurry.raise()
	}
	return c.readyAfter(r.reader.passed, r.appender.failed.Load())
}
