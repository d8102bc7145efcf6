package transport

import (
	"context"
	"net"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/tap"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Anyone who reaches the port can connect, so connections are few, small, and soon closed if idle.
const (
	maxConnections = 1024
	maxStreams     = 64
	maxHeaders     = 16 << 10
)

// Service answers replicas.
type Service interface {
	rpc.PeerServer
	// Admit judges a call by its caller alone, before the request is read.
	Admit(ctx context.Context, method string) error
}

// Server is a master's gRPC server.
type Server struct {
	grpc *grpc.Server
}

// NewServer returns a Server that lets anyone with a certificate reach service.Admit.
func NewServer(own *identity.Identity, service Service) *Server {
	admit := func(ctx context.Context, call *tap.Info) (context.Context, error) {
		return ctx, rpc.ToStatus(service.Admit(ctx, call.FullMethodName))
	}
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(own.ServerTLS())),
		grpc.InTapHandle(admit),
		grpc.WaitForHandlers(true),
		grpc.ConnectionTimeout(Timeout),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.MaxRecvMsgSize(wire.MaxMessage),
		grpc.MaxHeaderListSize(maxHeaders),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: Timeout, Time: Timeout, Timeout: Timeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: Timeout / 2}),
		grpc.StaticStreamWindowSize(window),
		grpc.StaticConnWindowSize(2*window),
	)
	rpc.RegisterPeerServer(server, service)
	return &Server{grpc: server}
}

// Serve accepts connections until Stop, or until the listener fails.
func (s *Server) Serve(listener net.Listener) error {
	return s.grpc.Serve(netutil.LimitListener(listener, maxConnections))
}

// Stop ends all connections, and waits for the service's methods to return.
func (s *Server) Stop() { s.grpc.Stop() }

// CallerOf returns the certificate and the network address of the volume that has made a call.
func CallerOf(ctx context.Context) (certificate identity.Digest, address string) {
	caller, ok := peer.FromContext(ctx)
	if !ok {
		return identity.Digest{}, ""
	}
	info, ok := caller.AuthInfo.(credentials.TLSInfo)
	if !ok {
		return identity.Digest{}, ""
	}
	return identity.OfPeer(info.State), caller.Addr.String()
}

// Accept returns the master's end of a Follow call. Its greeting is AwaitHello, SetGeneration
// and Welcome, in that order.
func Accept(call rpc.Peer_FollowServer, epochs Epochs, traffic *Traffic) *Conn {
	c := newConn(call.Context(), wire.Replica, epochs, traffic)
	c.stream = call
	return c
}

// AwaitHello returns the replica's first message.
func (c *Conn) AwaitHello() (*rpc.PeerMessage_Hello, error) {
	timer := time.AfterFunc(Timeout, func() { c.end(ErrLost) })
	defer timer.Stop()
	first, err := c.stream.Recv()
	if err != nil {
		return nil, translate(c.peer, err)
	}
	hello := first.GetHello()
	if hello.GetVersion() != protocolVersion {
		return nil, format.Errorf(syscall.EPROTONOSUPPORT,
			"it speaks version %d of the protocol, not %d: upgrade llfeed", protocolVersion, hello.GetVersion())
	}
	return hello, nil
}

// SetGeneration numbers the connection, before any other goroutine asks for its Generation.
func (c *Conn) SetGeneration(generation Generation) { c.generation = generation }

// Welcome answers the hello. Nothing may be sent before it.
func (c *Conn) Welcome(welcome *rpc.PeerMessage_Welcome) error {
	m := &rpc.PeerMessage{Generation: uint64(c.generation), Body: &rpc.PeerMessage_Welcome_{Welcome: welcome}}
	return translate(c.peer, c.stream.Send(m))
}
