package transport

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Client is one try of a replica to reach its master.
type Client struct {
	grpc *grpc.ClientConn
	peer rpc.PeerClient
	// dialError keeps why connecting has failed, which gRPC tells only as text.
	dialError atomic.Pointer[error]
}

// Dial returns a Client for the master with a pinned certificate. It connects at its first call.
func Dial(own *identity.Identity, address string, pinned identity.Digest) (*Client, error) {
	c := &Client{}
	tls := own.ClientTLS(pinned, func() { c.dialError.Store(&identity.ErrWrongCertificate) })
	dial := func(ctx context.Context, _ string) (net.Conn, error) { return c.dialTCP(ctx, address) }
	conn, err := grpc.NewClient("passthrough:///master",
		grpc.WithTransportCredentials(credentials.NewTLS(tls)),
		grpc.WithContextDialer(dial),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: Timeout, Timeout: Timeout}),
		grpc.WithStaticStreamWindowSize(window),
		grpc.WithStaticConnWindowSize(2*window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(wire.MaxMessage)),
	)
	if err != nil {
		return nil, err
	}
	c.grpc = conn
	c.peer = rpc.NewPeerClient(conn)
	return c, nil
}

func (c *Client) dialTCP(ctx context.Context, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: Timeout}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		var why error = lostError{cause: format.Errorf(format.ErrnoOf(failed), "%v", failed.Err)}
		c.dialError.Store(&why)
	}
	return conn, err
}

// Close ends the Client's calls and its connection.
func (c *Client) Close() {
	_ = c.grpc.Close() // It fails only if it is closed already.
}

// explain translates the error of a first call, with the reason why connecting has failed if it has.
func (c *Client) explain(err error) error {
	err = translate(wire.Master, err)
	if why := c.dialError.Load(); why != nil && IsLost(err) {
		return *why
	}
	return err
}

// Join trades a token's secret for the pinning of this volume's certificate.
func (c *Client) Join(ctx context.Context, req *rpc.JoinRequest) (*rpc.Terms, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*Timeout)
	defer cancel()
	terms, err := c.peer.Join(ctx, req)
	return terms, c.explain(err)
}

// Follow opens a connection that lasts no longer than ctx, and greets the master. It fills in
// the version of hello.
func (c *Client) Follow(
	ctx context.Context, hello *rpc.PeerMessage_Hello, epochs Epochs, traffic *Traffic,
) (*Conn, *rpc.PeerMessage_Welcome, error) {
	conn := newConn(ctx, wire.Master, epochs, traffic)
	timer := time.AfterFunc(3*Timeout, func() { conn.End(ErrLost) })
	defer timer.Stop()
	welcome, err := c.greet(conn, hello)
	if err != nil {
		conn.End(err)
		return nil, nil, err
	}
	return conn, welcome, nil
}

func (c *Client) greet(conn *Conn, hello *rpc.PeerMessage_Hello) (*rpc.PeerMessage_Welcome, error) {
	stream, err := c.peer.Follow(conn.ctx)
	if err != nil {
		return nil, c.explain(err)
	}
	hello.Version = protocolVersion
	_ = stream.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Hello_{Hello: hello}}) // Recv tells why it failed.
	m, err := stream.Recv()
	if err != nil {
		return nil, c.explain(err)
	}
	if m.GetWelcome() == nil || m.GetGeneration() <= hello.GetLastGeneration() {
		return nil, wire.Violation("its welcome is of an older connection")
	}
	conn.stream = stream
	conn.generation = Generation(m.GetGeneration())
	return m.GetWelcome(), nil
}

// Ask makes a request of the master, beside a connection.
func (c *Client) Ask(ctx context.Context, req *rpc.AskRequest) (*rpc.AskReply, error) {
	reply, err := c.peer.Ask(ctx, req)
	return reply, translate(wire.Master, err)
}

// Glimpse asks the master about one file or name, beside a connection.
func (c *Client) Glimpse(ctx context.Context, req *rpc.GlimpseRequest) (*rpc.GlimpseReply, error) {
	reply, err := c.peer.Glimpse(ctx, req)
	if err != nil {
		return nil, translate(wire.Master, err)
	}
	return reply, nil
}
