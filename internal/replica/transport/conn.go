package transport

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// Timeout is how long a handshake, a ping or a first message may take, and how long a
	// connection is quiet before it is pinged.
	Timeout = 10 * time.Second

	protocolVersion = 1
	// window is how many bytes of a stream may be on their way.
	window = 4 << 20
	// abortTimeout is how long a replica tries to tell its master why it hangs up.
	abortTimeout = time.Second
)

// Generation numbers a link's connections.
type Generation uint64

// Epochs is the volume's logical clock.
type Epochs interface {
	Epoch() format.Epoch
	// Observe makes later epochs greater than one of another volume.
	Observe(format.Epoch) error
}

// Traffic counts the bytes of a link's messages, over all its connections.
type Traffic struct {
	Sent, Received atomic.Uint64
}

// stream is either end of a Follow call.
type stream interface {
	Send(*rpc.PeerMessage) error
	Recv() (*rpc.PeerMessage, error)
}

// Conn is one connection. After its greeting someone must run Read, and it is then a wire.Stream.
type Conn struct {
	peer    wire.Side
	epochs  Epochs
	traffic *Traffic
	ctx     context.Context
	end     context.CancelCauseFunc
	inbox   chan *rpc.PeerMessage

	// The greeting sets these.
	stream     stream
	generation Generation

	// sending is held while a message is sent, which lasts as long as the peer does not read.
	// The log's lock is taken under it, to read the epoch.
	sending sync.Mutex
}

func newConn(ctx context.Context, peer wire.Side, epochs Epochs, traffic *Traffic) *Conn {
	c := &Conn{peer: peer, epochs: epochs, traffic: traffic, inbox: make(chan *rpc.PeerMessage, 1)}
	c.ctx, c.end = context.WithCancelCause(ctx)
	return c
}

// Generation returns the connection's number.
func (c *Conn) Generation() Generation { return c.generation }

// Context returns a context that ends with the connection.
func (c *Conn) Context() context.Context { return c.ctx }

// End ends the connection, unless it has ended already.
func (c *Conn) End(why error) { c.end(why) }

// Ended reports whether the connection has ended.
func (c *Conn) Ended() bool { return c.ctx.Err() != nil }

// Cause returns why the connection has ended.
func (c *Conn) Cause() error {
	err := context.Cause(c.ctx)
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return ErrLost
	}
	return err
}

// Send sends a message. Several goroutines may call it.
func (c *Conn) Send(m *rpc.PeerMessage) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	if c.Ended() {
		return c.Cause()
	}
	m.Generation = uint64(c.generation)
	m.Epoch = uint64(c.epochs.Epoch())
	c.traffic.Sent.Add(uint64(proto.Size(m)))
	if c.stream.Send(m) != nil {
		return c.awaitEnd() // Only the reader learns the reason.
	}
	return nil
}

// Next returns the next message that is part of a batch, or passes the permit.
func (c *Conn) Next() (*rpc.PeerMessage, error) {
	select {
	case m := <-c.inbox:
		if !c.Ended() {
			return m, nil
		}
	case <-c.ctx.Done():
	}
	return nil, c.Cause()
}

// Inbox returns the channel from which Next reads, for a caller that also waits for other things.
func (c *Conn) Inbox() <-chan *rpc.PeerMessage { return c.inbox }

// awaitEnd drops messages until the connection ends, and returns why it has.
func (c *Conn) awaitEnd() error {
	for {
		if _, err := c.Next(); err != nil {
			return err
		}
	}
}

// Read receives messages until the stream ends. It calls notice for those that can come at any
// time, and keeps the others for Next.
func (c *Conn) Read(notice func(*rpc.PeerMessage)) {
	for {
		m, err := c.stream.Recv()
		if err != nil {
			c.end(translate(c.peer, err))
			return
		}
		c.traffic.Received.Add(uint64(proto.Size(m)))
		if Generation(m.GetGeneration()) != c.generation || c.Ended() {
			continue
		}
		if err := c.epochs.Observe(format.Epoch(m.GetEpoch())); err != nil {
			c.end(err)
			continue
		}
		c.deliver(m, notice)
	}
}

func (c *Conn) deliver(m *rpc.PeerMessage, notice func(*rpc.PeerMessage)) {
	switch body := m.GetBody().(type) {
	case *rpc.PeerMessage_Abort_:
		c.end(remoteError(c.peer, syscall.Errno(body.Abort.GetErrno()), body.Abort.GetText()))
	case *rpc.PeerMessage_Writers_, *rpc.PeerMessage_Recall, *rpc.PeerMessage_Hurry_:
		notice(m)
	default:
		select {
		case c.inbox <- m:
		case <-c.ctx.Done():
		}
	}
}

// Abort tells the master why the replica ends the connection. It waits a little for the master
// to hang up, as hanging up first could lose the message.
func (c *Conn) Abort(why error) {
	timer := time.AfterFunc(abortTimeout, func() { c.end(why) })
	defer timer.Stop()
	abort := &rpc.PeerMessage_Abort{Errno: uint32(format.ErrnoOf(why)), Text: strings.ToValidUTF8(why.Error(), "?")}
	if c.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Abort_{Abort: abort}}) == nil {
		_ = c.awaitEnd() // The reason is why.
	}
}
