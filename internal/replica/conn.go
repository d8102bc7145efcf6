package replica

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	protocolVersion = 1
	// messageSize is what a message is filled to, and maxMessage what is taken: one file's
	// xattrs can be large.
	messageSize = 1 << 20
	maxMessage  = 16 << 20
	window      = 4 << 20
	maxText     = 2000
)

// stream is either end of a Follow call.
type stream interface {
	Send(*rpc.PeerMessage) error
	Recv() (*rpc.PeerMessage, error)
}

// conn is one connection of a link.
type conn struct {
	*link
	stream     stream
	client     rpc.PeerClient // on a replica
	generation generation
	ctx        context.Context
	end        context.CancelCauseFunc
	inbox      chan *rpc.PeerMessage
	sending    sync.Mutex
	renewing   sync.Mutex
	helpers    sync.WaitGroup
	superseded atomic.Bool
	// offset is the master's clock less ours, or a little under that.
	offset atomic.Int64

	// Guarded by the link's mu.
	floor        bool   // this side sends the batches
	told         ticket // what the other side was asked for, since it got the floor
	hurry, flush ticket // what it has asked for, as asked and mappings
	recalled     bool
}

func (l *link) newConn(ctx context.Context) *conn {
	c := &conn{link: l, inbox: make(chan *rpc.PeerMessage, 1)}
	c.ctx, c.end = context.WithCancelCause(ctx)
	return c
}

// begin starts what runs beside the batches, once the generation is agreed.
func (c *conn) begin() {
	go c.read() // It ends with the stream, which outlasts a master's work.
	c.helpers.Go(c.announce)
}

// lostError is the end of a connection for which neither side has given a reason.
type lostError struct{ error }

func (e lostError) Unwrap() error { return e.error }

func isLost(err error) bool {
	_, is := errors.AsType[lostError](err)
	return is
}

func lost(text string) error { return lostError{format.Errorf(syscall.ENOTCONN, "%s", text)} }

var errLost = lost("the connection was lost")

// remote is an error that the other side has sent.
func (l *link) remote(errno syscall.Errno, text string) error {
	who := "the replica"
	if l.toMaster {
		who = "the master"
	}
	if errno == syscall.ENOTCONN {
		return lost(who + " has closed the connection")
	}
	if errno == 0 || errno > 255 {
		errno = syscall.EIO
	}
	return format.Errorf(errno, "%s says: %s", who, printable(text))
}

func printable(text string) string { return format.QuoteLine(text[:min(len(text), maxText)]) }

// translate is where an error of gRPC becomes one of ours.
func (l *link) translate(err error) error {
	if told, ok := errors.AsType[*format.Error](rpc.FromStatus(err)); ok {
		return l.remote(told.Errno, told.Message)
	}
	switch st := status.Convert(err); st.Code() {
	case codes.OK:
		return nil
	case codes.PermissionDenied:
		return l.remote(syscall.EACCES, st.Message())
	case codes.ResourceExhausted, codes.Unimplemented, codes.Internal:
		return format.Errorf(syscall.EPROTO, "%s", printable(st.Message()))
	}
	return errLost
}

func violation(what string) error {
	return format.Errorf(syscall.EPROTO, "the other side has broken the protocol: %s", what)
}

func (c *conn) send(m *rpc.PeerMessage) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	if c.ctx.Err() == nil {
		m.Generation, m.Epoch = uint64(c.generation), uint64(c.cfg.Log.Epoch())
		c.sent.Add(uint64(proto.Size(m)))
		if c.stream.Send(m) == nil {
			return nil
		}
		for err := error(nil); err == nil; { // The reader learns the reason.
			_, err = c.next()
		}
	}
	return c.cause()
}

func (c *conn) cause() error {
	if err := context.Cause(c.ctx); !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return errLost
}

// next returns the next message that is part of a batch or passes the floor.
func (c *conn) next() (*rpc.PeerMessage, error) {
	select {
	case m := <-c.inbox:
		if c.ctx.Err() == nil {
			return m, nil
		}
	case <-c.ctx.Done():
	}
	return nil, c.cause()
}

// expect returns the body of the next message, which must be of one kind.
func expect[Body any](c *conn, get func(*rpc.PeerMessage) *Body) (*Body, error) {
	m, err := c.next()
	if err == nil && get(m) == nil {
		err = violation("a message is out of order")
	}
	return get(m), err
}

func (c *conn) read() {
	for {
		m, err := c.stream.Recv()
		if err != nil {
			c.end(c.translate(err))
			return
		}
		if c.received.Add(uint64(proto.Size(m))); generation(m.GetGeneration()) != c.generation || c.ctx.Err() != nil {
			continue
		}
		if err := c.cfg.Log.Observe(format.Epoch(m.GetEpoch())); err != nil {
			c.end(err)
			continue
		}
		switch body := m.GetBody().(type) {
		case *rpc.PeerMessage_Abort_:
			c.end(c.remote(syscall.Errno(body.Abort.GetErrno()), body.Abort.GetText()))
		case *rpc.PeerMessage_Writers_:
			c.sizes.notice(body.Writers)
		case *rpc.PeerMessage_Recall:
			c.tell(func() { c.recalled = true })
		case *rpc.PeerMessage_Hurry_:
			c.tell(func() {
				if c.hurry = ticket(body.Hurry.GetNumber()); body.Hurry.GetMappings() {
					c.flush = c.hurry
				}
			})
		default:
			select {
			case c.inbox <- m:
			case <-c.ctx.Done():
			}
		}
	}
}

// setFloor says which side sends the batches from now on.
func (c *conn) setFloor(mine bool) {
	c.tell(func() { c.floor, c.told = mine, 0 })
	if mine {
		c.sizes.clear()
	}
}
