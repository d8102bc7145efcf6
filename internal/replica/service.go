package replica

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"log/slog"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/rpc"
)

var (
	errUnknownReplica = format.Errorf(syscall.EACCES,
		"it has no such replica; one that was removed needs a new token, or 'lfs replica promote'")
	errBadToken = format.Errorf(syscall.EACCES, "the token has been used or withdrawn; 'lfs replica add' makes another")
)

// peerService takes the calls of replicas. It finds each caller's link by its certificate, and
// passes the call to that link's masterSide.
type peerService struct {
	rpc.UnimplementedPeerServer
	links  *registry
	epochs transport.Epochs
	clock  Clock
}

// linkOf returns the link of the replica that is calling.
func (s *peerService) linkOf(ctx context.Context) (*link, error) {
	certificate, _ := transport.CallerOf(ctx)
	l := s.links.find(func(r record) bool { return !r.ToMaster && r.joined() && r.Certificate == certificate })
	if l == nil {
		return nil, errUnknownReplica
	}
	return l, nil
}

// connectedLinkOf is linkOf for a call beside a connection. It fails if that is not the current one.
func (s *peerService) connectedLinkOf(ctx context.Context, generation uint64) (*link, error) {
	l, err := s.linkOf(ctx)
	if err != nil {
		return nil, err
	}
	conn := l.state.get().conn.current
	if conn == nil || conn.Generation() != transport.Generation(generation) {
		return nil, format.Errorf(syscall.ESTALE, "the request is of an older connection")
	}
	return l, nil
}

// Admit turns unknown callers away, except to join while a replica is invited.
func (s *peerService) Admit(ctx context.Context, method string) error {
	_, err := s.linkOf(ctx)
	if err == nil || method != rpc.Peer_Join_FullMethodName {
		return err
	}
	if s.links.find(func(r record) bool { return !r.joined() }) == nil {
		return errBadToken
	}
	return nil
}

// Join pins the caller's certificate. The volume that has joined can repeat it, as its answer may have been lost.
func (s *peerService) Join(ctx context.Context, req *rpc.JoinRequest) (*rpc.Terms, error) {
	s.links.changing.Lock()
	defer s.links.changing.Unlock()
	certificate, address := transport.CallerOf(ctx)
	l := s.links.find(func(r record) bool { return invites(r, req, certificate) })
	if l == nil || certificate.IsZero() {
		slog.Warn("refused a join", "from", address)
		return nil, rpc.ToStatus(errBadToken)
	}
	if other, err := s.linkOf(ctx); err == nil && other != l {
		return nil, rpc.ToStatus(format.Errorf(syscall.EEXIST,
			"that volume is its replica %s already; remove that first", format.Quote(other.name)))
	}
	err := l.state.update(func(r *record) {
		r.Certificate = certificate
		r.Address = address
		r.Contact = format.Now()
	})
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	slog.Info("joined", "replica", l.name, "from", address)
	return l.terms.message(), nil
}

// invites reports whether a request has the token of a link, which no other volume has used.
func invites(r record, req *rpc.JoinRequest, caller identity.Digest) bool {
	if r.ToMaster || r.Name != req.GetName() {
		return false
	}
	secret := sha256.Sum256(req.GetSecret())
	if subtle.ConstantTimeCompare(r.Secret[:], secret[:]) != 1 {
		return false
	}
	return !r.joined() || r.Certificate == caller
}

// Follow serves a connection in another goroutine, as only returning from here ends a Send that blocks.
func (s *peerService) Follow(call rpc.Peer_FollowServer) error {
	l, err := s.linkOf(call.Context())
	if err != nil {
		return rpc.ToStatus(err)
	}
	conn := transport.Accept(call, s.epochs, &l.traffic)
	stop := context.AfterFunc(l.ctx, func() { conn.End(l.ended()) })
	defer stop()
	go func() { conn.End(l.master.serve(conn)) }()
	<-conn.Context().Done()
	return rpc.ToStatus(conn.Cause())
}

// Glimpse tells of one file or name.
func (s *peerService) Glimpse(ctx context.Context, req *rpc.GlimpseRequest) (*rpc.GlimpseReply, error) {
	l, err := s.connectedLinkOf(ctx, req.GetGeneration())
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	reply, err := l.master.glimpser.answer(req)
	return reply, rpc.ToStatus(err)
}

// Ask carries out a request. Its reply also tells the master's clock.
func (s *peerService) Ask(ctx context.Context, req *rpc.AskRequest) (*rpc.AskReply, error) {
	l, err := s.connectedLinkOf(ctx, req.GetGeneration())
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	verdict, err := l.master.answer(ctx, req)
	if err != nil {
		return nil, rpc.ToStatus(err)
	}
	return &rpc.AskReply{Clock: int64(s.clock()), Verdict: verdict}, nil
}
