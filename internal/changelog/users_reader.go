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
}

// NewUsersReader returns a reader of the records from start to end, both included.
func (l *Log) NewUsersReader(start, end format.Seq) *UsersReader {
	r := &UsersReader{reader: l.NewReader(&Consumer{}), end: end}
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
	if c := l.slowestUser(); c != nil {
		return c.visible, err
	}
	return 0, err
}

func (r *UsersReader) refresh() error {
	l, view := r.reader.log, r.reader.consumer
	l.mu.Lock()
	if c := l.slowestUser(); c != nil {
		view.ID, view.Name, view.pos, view.visible = c.ID, c.Name, c.pos, c.visible
	} else { // The records went with the last user.
		view.pos.Acked = view.visible
	}
	l.mu.Unlock()
	return r.reader.Refresh()
}

// Read fills buf, which must hold any entry, with whole entries. It gives EAGAIN if
// there are none yet, and io.EOF after the end.
func (r *UsersReader) Read(buf []byte) (n int, err error) {
	in := r.reader
	for err = r.refresh(); err == nil; {
		switch {
		case in.passed >= r.end || (in.head != nil && in.target.seq > r.end):
			err = io.EOF
		case in.head != nil && len(in.head) > len(buf)-n:
			return n, nil
		case in.head != nil:
			format.Raw(buf[n:n+copy(buf[n:], in.head)]).Stamp(in.target.seq, 0)
			n += len(in.head)
			in.Step()
		case in.passed >= in.visible:
			err = syscall.EAGAIN
		default:
			err = r.find()
		}
	}
	if n > 0 {
		return n, nil
	}
	return 0, err
}

func (r *UsersReader) find() error {
	wanted := r.reader.passed + 1
	err := r.reader.find()
	if err == nil || (r.refresh() == nil && r.reader.passed >= wanted) { // It may have been cleared since.
		return nil
	}
	return r.reader.log.noteDamage(err)
}

// Ready returns a channel that is closed when Read may have more, or nil while
// there are no users.
func (r *UsersReader) Ready() <-chan struct{} {
	l := r.reader.log
	l.mu.Lock()
	c := l.slowestUser()
	l.mu.Unlock()
	if c == nil {
		return nil
	}
	ready := l.Ready(c, r.reader.passed)
	if l.Position(c).Last > l.Visible(c) {
		l.epochs.hurry.raise()
	}
	return ready
}
