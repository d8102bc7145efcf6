package control

import (
	"context"
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// reopenWait lets the server notice that the previous reader has died.
	reopenWait = 250 * time.Millisecond
	maxMarks   = 64
)

// stream is a feed's reader on the socket.
type stream struct {
	guard      *guard
	conn       rpc.Control_FeedReadServer
	session    *feed.Session
	attachment *rpc.Attachment
	marks      chan rpc.Mark
}

func (s *controlService) FeedRead(conn rpc.Control_FeedReadServer) error {
	return (&stream{guard: s.guard, conn: conn, marks: make(chan rpc.Mark, maxMarks)}).serve()
}

func (s *stream) serve() error {
	conn := s.conn
	first, err := conn.Recv()
	if err != nil {
		return err
	}
	err = s.guard.whileRunning(func() error { return s.open(first.GetOpen(), first.GetResume()) })
	if errors.Is(err, io.EOF) {
		return conn.Send(&rpc.Batch{Destroyed: true})
	}
	if err != nil {
		return err
	}
	defer s.session.Close()
	if err := conn.Send(&rpc.Batch{Attachment: s.attachment}); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(conn.Context())
	defer cancel(nil)
	go func() { cancel(s.receive()) }()
	err = s.send(ctx)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if errors.Is(err, io.EOF) { // The client has said all, and every acknowledgement is applied.
		return nil
	}
	return err
}

// open gives io.EOF if the feed that a stream is to resume has been destroyed.
func (s *stream) open(name string, resume *rpc.Resume) error {
	before := resume.GetAttachment()
	if resume != nil && before.GetRun() != s.guard.volume.Run {
		return s.guard.volume.ErrStopped()
	}
	f, err := s.guard.feedFor(s.conn.Context(), name)
	isAnother := err == nil && f.UUID.String() != before.GetFeedUuid()
	if resume != nil && (errors.Is(err, syscall.ENOENT) || isAnother) {
		return io.EOF
	}
	if err != nil {
		return err
	}
	s.session, err = openPatiently(f)
	if err != nil {
		return err
	}
	s.attachment = &rpc.Attachment{Run: s.guard.volume.Run, FeedUuid: f.UUID.String()}
	err = s.session.Skip(format.Seq(resume.GetReceived()))
	if err == nil && resume.GetAcknowledged() != 0 {
		err = s.session.Ack(format.Seq(resume.GetAcknowledged()))
	}
	if err != nil {
		s.session.Close()
	}
	return err
}

func openPatiently(f *feed.Feed) (*feed.Session, error) {
	deadline := time.Now().Add(reopenWait)
	for {
		session, err := f.Open()
		if !errors.Is(err, syscall.EBUSY) || time.Now().After(deadline) {
			return session, err
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// receive applies the client's requests, and ends with io.EOF after the last.
func (s *stream) receive() error {
	for {
		req, err := s.conn.Recv()
		if err != nil {
			return err
		}
		switch r := req.GetRequest().(type) {
		case *rpc.ReadRequest_Ack:
			err = s.guard.whileRunning(func() error { return s.session.Ack(format.Seq(r.Ack)) })
		case *rpc.ReadRequest_Mark:
			select {
			case s.marks <- r.Mark:
			default:
				err = format.Errorf(syscall.EINVAL, "more than %d marks are unanswered", maxMarks)
			}
		default:
			err = format.Errorf(syscall.EINVAL, "a feed's stream is opened once")
		}
		if err != nil {
			return err
		}
	}
}

func (s *stream) send(ctx context.Context) error {
	var mark *mark
	buf := make([]byte, rpc.BatchSize)
	for ctx.Err() == nil {
		if mark == nil && len(s.marks) > 0 {
			mark = s.begin(ctx, <-s.marks)
		}
		batch := &rpc.Batch{}
		err := s.guard.whileRunning(func() error {
			n, last, err := s.session.Read(buf)
			batch.Entries = buf[:n]
			batch.Last = uint64(last)
			return err
		})
		switch {
		case errors.Is(err, io.EOF):
			return s.conn.Send(&rpc.Batch{Destroyed: true})
		case err != nil && !errors.Is(err, syscall.EAGAIN):
			return err
		case mark.known() && mark.err != nil:
			return mark.err
		case mark.known() && s.session.Passed() >= mark.seq:
			batch.Marked = true
			mark = nil
		case err != nil:
			mark = s.await(ctx, mark)
			continue
		}
		if err := s.conn.Send(batch); err != nil { // It has copied the entries when it returns.
			return err
		}
	}
	return nil
}

// mark is a point in the feed that the client has asked to be told of. Finding it can
// take as long as a rescan, and entries flow meanwhile.
type mark struct {
	found chan struct{}
	seq   format.Seq
	err   error
}

func (s *stream) begin(ctx context.Context, kind rpc.Mark) *mark {
	m := &mark{found: make(chan struct{})}
	if kind != rpc.Mark_MARK_DONE {
		m.seq = s.session.Committed()
		close(m.found)
		return m
	}
	go func() {
		defer close(m.found)
		m.err = s.guard.whileRunningWith(ctx, func(ctx context.Context) (err error) {
			m.seq, err = s.session.Drain(ctx)
			return err
		})
	}()
	return m
}

func (m *mark) known() bool {
	if m == nil {
		return false
	}
	select {
	case <-m.found:
		return true
	default:
		return false
	}
}

// await waits for something to send, and returns the mark to go on with.
func (s *stream) await(ctx context.Context, m *mark) *mark {
	var marks chan rpc.Mark
	var found chan struct{}
	if m == nil { // One mark is answered at a time.
		marks = s.marks
	} else {
		found = m.found
	}
	select {
	case kind := <-marks:
		return s.begin(ctx, kind)
	case <-found:
	case <-s.session.Ready():
	case <-s.guard.ending.Done():
	case <-ctx.Done():
	}
	return m
}
