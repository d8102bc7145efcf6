package replica

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"log/slog"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/tap"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// Anyone who reaches the port can connect, so connections are few and soon closed if idle.
	maxConnections = 1024
	maxStreams     = 64
	// patience is how long a handshake, a ping or a first message may take, and how long a
	// connection is quiet before it is pinged.
	patience = 10 * time.Second
)

// peerService answers replicas.
type peerService struct {
	rpc.UnimplementedPeerServer
	*Manager
}

func (m *Manager) listen() {
	m.server = grpc.NewServer(
		grpc.Creds(credentials.NewTLS(m.identity.serverTLS())), grpc.InTapHandle(m.screen), grpc.WaitForHandlers(true),
		grpc.ConnectionTimeout(patience), grpc.MaxConcurrentStreams(maxStreams), grpc.MaxRecvMsgSize(maxMessage), grpc.MaxHeaderListSize(16<<10),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: patience, Time: patience, Timeout: patience}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: patience / 2}),
		grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(2*window),
	)
	rpc.RegisterPeerServer(m.server, peerService{Manager: m})
	m.workers.Go(func() {
		if err := m.server.Serve(netutil.LimitListener(m.cfg.Listener, maxConnections)); err != nil && m.ctx.Err() == nil {
			slog.Error("replicas can no longer connect", "error", err)
		}
	})
}

func callerOf(ctx context.Context) (certificate digest, address string) {
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
			return certificateOf(info.State), p.Addr.String()
		}
	}
	return digest{}, ""
}

var (
	errStranger = format.Errorf(syscall.EACCES, "it has no such replica; one that was removed needs a new token, or 'lfs replica promote'")
	errBadToken = format.Errorf(syscall.EACCES, "the token has been used or withdrawn; 'lfs replica add' makes another")
)

// linkOf returns the link of the replica that is calling.
func (m *Manager) linkOf(ctx context.Context) (*link, error) {
	certificate, _ := callerOf(ctx)
	if l := m.find(func(r record) bool { return !r.ToMaster && r.joined() && r.Certificate == certificate }); l != nil {
		return l, nil
	}
	return nil, errStranger
}

// screen turns strangers away before their requests are read, unless one may be joining.
func (m *Manager) screen(ctx context.Context, call *tap.Info) (context.Context, error) {
	_, err := m.linkOf(ctx)
	if err != nil && call.FullMethodName == rpc.Peer_Join_FullMethodName {
		if err = errBadToken; m.find(func(r record) bool { return !r.joined() }) != nil {
			err = nil
		}
	}
	return ctx, rpc.ToStatus(err)
}

// Join can be repeated by the volume that has joined, whose answer may have been lost.
func (s peerService) Join(ctx context.Context, req *rpc.JoinRequest) (*rpc.Terms, error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	certificate, address := callerOf(ctx)
	secret := sha256.Sum256(req.GetSecret())
	l := s.find(func(r record) bool {
		return !r.ToMaster && r.Name == req.GetName() && subtle.ConstantTimeCompare(r.Secret[:], secret[:]) == 1 &&
			(!r.joined() || r.Certificate == certificate)
	})
	if l == nil || certificate == (digest{}) {
		slog.Warn("refused a join", "from", address)
		return nil, rpc.ToStatus(errBadToken)
	}
	if other, _ := s.linkOf(ctx); other != nil && other != l {
		return nil, rpc.ToStatus(format.Errorf(syscall.EEXIST, "that volume is its replica %s already; remove that first", format.Quote(other.name)))
	}
	err := l.update(func(r *record) error {
		r.Certificate, r.Address, r.Contact = certificate, address, format.Now()
		return nil
	}, nil)
	if err == nil {
		slog.Info("joined", "replica", l.name, "from", address)
	}
	return l.terms.message(), rpc.ToStatus(err)
}

// Follow works in another goroutine, as only returning from here ends a Send that blocks.
func (s peerService) Follow(stream rpc.Peer_FollowServer) error {
	l, err := s.linkOf(stream.Context())
	if err != nil {
		return rpc.ToStatus(err)
	}
	c := l.newConn(stream.Context())
	c.stream = stream
	defer context.AfterFunc(l.ctx, func() { c.end(l.ended()) })()
	go func() { c.end(c.serveReplica()) }()
	<-c.ctx.Done()
	return rpc.ToStatus(c.cause())
}

// connOf returns the caller's connection, unless a newer one has taken its place.
func (m *Manager) connOf(ctx context.Context, of generation) (c *conn, err error) {
	l, err := m.linkOf(ctx)
	if err != nil {
		return nil, err
	}
	if l.look(func() { c = l.conn }); c == nil || c.generation != of {
		return nil, format.Errorf(syscall.ESTALE, "the request is of an older connection")
	}
	return c, nil
}

func (s peerService) Glimpse(ctx context.Context, req *rpc.GlimpseRequest) (*rpc.GlimpseReply, error) {
	c, err := s.connOf(ctx, generation(req.GetGeneration()))
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	reply, err := c.glimpse(req)
	return reply, rpc.ToStatus(err)
}

func (s peerService) Ask(ctx context.Context, req *rpc.AskRequest) (*rpc.AskReply, error) {
	c, err := s.connOf(ctx, generation(req.GetGeneration()))
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	o := &order{ctx: ctx, what: req.GetWhat(), lease: time.Duration(req.GetLease())}
	if o.what == rpc.AskRequest_TAKE || o.what == rpc.AskRequest_RENEW {
		err = firstOr(c.checkDeadline(req.GetDeadline()), func() error { return checkLease(o.lease) })
	}
	switch {
	case err != nil:
	case o.what == rpc.AskRequest_RENEW:
		err = c.extend(permitID(req.GetPermit()), o.lease, req.GetUnsent())
	default:
		err = c.give(o)
	}
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	return &rpc.AskReply{Clock: int64(s.cfg.Clock()), Verdict: o.verdict}, nil
}
