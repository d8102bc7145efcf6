package feed

import (
	"context"
	"errors"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// maxReadEnds bounds what a reader that never acknowledges can make the server remember.
const maxReadEnds = 1024

// readEnd is where a Read ended.
type readEnd struct {
	seq  format.Seq
	next llog.Address // not after the entry that follows
}

// Session is a feed's one reader. It starts after the last acknowledged entry,
// and is safe for concurrent use.
type Session struct {
	feed *Feed

	mu       lockorder.Mutex[lockorder.FeedSession] // guards the fields below
	reader   *changelog.Reader
	readEnds []readEnd  // of the reads that are not acknowledged
	sent     format.Seq // the last entry that may be acknowledged
}

// Open attaches a reader, or gives EBUSY if the feed has one.
func (f *Feed) Open() (*Session, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.session != nil {
		return nil, format.Errorf(syscall.EBUSY, "feed %s already has a reader", format.Quote(f.Name))
	}
	f.session = &Session{feed: f, reader: f.log.NewReader(f.Consumer)}
	f.log.SetAttached(f.Consumer, true)
	select {
	case f.attached <- struct{}{}:
	default:
	}
	return f.session, nil
}

// Close detaches the reader. It acknowledges nothing.
func (s *Session) Close() {
	f := s.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.session == s {
		f.session = nil
		f.log.SetAttached(f.Consumer, f.expected)
	}
}

// ExpectReader says that the feed's reader is being cut off by a restart, and will be back.
// Meanwhile it counts as attached, so that its absence does not abort the feed.
func (f *Feed) ExpectReader() {
	f.setExpected(true)
	time.AfterFunc(burstGrace, func() { f.setExpected(false) })
}

func (f *Feed) setExpected(expected bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.expected = expected
	f.log.SetAttached(f.Consumer, expected || f.session != nil)
}

// AwaitsReader reports whether the feed has a reader, or expects one back.
func (f *Feed) AwaitsReader() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.expected || f.session != nil
}

// Skip makes a new session go on after an entry that an earlier one has delivered.
func (s *Session) Skip(seq format.Seq) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if seq > s.Committed() {
		return format.Errorf(syscall.EINVAL, "feed %s has no entry %d to go on after", format.Quote(s.feed.Name), seq)
	}
	s.reader.SkipTo(seq)
	s.sent = max(s.sent, seq)
	return nil
}

// Read fills buf with whole entries, and returns the number of the last. It never
// blocks: it gives EAGAIN if there are none, EINVAL if the next does not fit, and
// io.EOF once the feed is destroyed.
func (s *Session) Read(buf []byte) (n int, last format.Seq, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err = s.reader.Read(buf)
	if s.feed.ctx.Err() != nil && !errors.Is(err, io.EOF) {
		return 0, 0, format.Errorf(syscall.ENOTCONN, "the server has stopped")
	}
	if err != nil {
		return 0, 0, err
	}
	var next llog.Address
	s.sent, next = s.reader.Passed()
	if len(s.readEnds) == maxReadEnds { // An earlier address is only slower.
		s.readEnds = slices.Delete(s.readEnds, maxReadEnds/2, maxReadEnds)
	}
	s.readEnds = append(s.readEnds, readEnd{seq: s.sent, next: next})
	return n, s.sent, nil
}

// Passed returns the number of the last entry that was read, or had expired.
func (s *Session) Passed() format.Seq {
	s.mu.Lock()
	defer s.mu.Unlock()
	seq, _ := s.reader.Passed()
	return seq
}

// Ready returns a channel that is closed when Read has something to say. That may
// still be EAGAIN, if entries expired meanwhile.
func (s *Session) Ready() <-chan struct{} {
	ready := s.feed.log.Ready(s.feed.Consumer, s.Passed())
	if s.feed.ctx.Err() != nil { // Checked second, so that a stop cannot fall between the two.
		return s.feed.ctx.Done()
	}
	return ready
}

// Ack consumes the entries up to seq, which must have been read.
func (s *Session) Ack(seq format.Seq) error {
	f := s.feed
	s.mu.Lock()
	defer s.mu.Unlock()
	if seq > s.sent {
		return format.Errorf(syscall.EINVAL, "feed %s: entry %d has not been read", format.Quote(f.Name), seq)
	}
	var next llog.Address
	for len(s.readEnds) > 0 && s.readEnds[0].seq <= seq {
		next = s.readEnds[0].next
		s.readEnds = s.readEnds[1:]
	}
	f.mu.Lock()
	f.lastAck = format.Now()
	f.mu.Unlock()
	return f.log.Ack(f.Consumer, seq, next)
}

// Committed returns the number of the last entry that can be read now.
func (s *Session) Committed() format.Seq { return s.feed.log.Visible(s.feed.Consumer) }

// Drain is Committed, once that includes everything done before the call.
func (s *Session) Drain(ctx context.Context) (format.Seq, error) {
	return s.feed.log.Drain(ctx, s.feed.Consumer)
}
