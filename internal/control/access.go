package control

import (
	"context"
	"errors"
	"path"
	"strings"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// peerOf returns who has connected, or nobody.
func peerOf(ctx context.Context) process.Peer {
	if p, ok := peer.FromContext(ctx); ok {
		if addr, ok := p.Addr.(peerAddr); ok {
			return addr.peer
		}
	}
	return process.Peer{UID: format.NoID, GID: format.NoID}
}

func callerOf(ctx context.Context) format.Caller {
	p := peerOf(ctx)
	return process.Identify(p.PID, p.UID, p.GID)
}

// needRoot refuses the --admin-group what changes files, can lose their undo, or reaches other hosts.
func needRoot(ctx context.Context, v *volume.Volume, what string) error {
	if peerOf(ctx).UID != 0 {
		return format.Errorf(syscall.EPERM, "volume %s: only root may %s", format.Quote(v.Config.Name), what)
	}
	return nil
}

// guard lets a call run if its caller may make it, and the volume is neither stopping nor being handed over.
type guard struct {
	volume *volume.Volume
	// ending is cancelled at a stop or a restart, with what clients are to be told as its cause.
	ending context.Context
	calls  calls
}

func (g *guard) isAdmin(p process.Peer) bool {
	group := g.volume.Config.AdminGroup
	return p.UID == 0 || (group != nil && p.InGroup(*group))
}

// feedFor returns a feed to an administrator or its owner. Others do not learn whether it exists.
func (g *guard) feedFor(ctx context.Context, name string) (*feed.Feed, error) {
	f, err := g.volume.Parts.Feeds.Get(name)
	p := peerOf(ctx)
	isOwner := err == nil && f.Owner == p.UID
	if !isOwner && !g.isAdmin(p) {
		return nil, format.Errorf(syscall.EPERM,
			"feed %s: only root, the volume's --admin-group and the feed's --owner may read it", format.Quote(name))
	}
	return f, err
}

func (g *guard) checkCaller(ctx context.Context, method string) error {
	audience := rules[method].audience
	if audience == rootOnly {
		return needRoot(ctx, g.volume, strings.ToLower(path.Base(method))+" it")
	}
	if audience == feedOwners || g.isAdmin(peerOf(ctx)) {
		return nil
	}
	errno := syscall.EPERM
	if audience == changelogAdmins {
		errno = syscall.EACCES
	}
	return format.Errorf(errno, "volume %s: only root and its --admin-group may do that", format.Quote(g.volume.Config.Name))
}

// admit runs a call, unless the volume is being restarted. Then its client is told to make
// it again, once that will reach the new program.
func (g *guard) admit(ctx context.Context, method string, call func(context.Context) error) error {
	if rules[method].repeatable {
		err := g.run(ctx, method, call)
		if err != nil && errors.Is(context.Cause(g.ending), rpc.ErrRestarting) {
			return rpc.ErrRestarting
		}
		return err
	}
	if !g.calls.enter(method) {
		<-g.ending.Done()
		return context.Cause(g.ending)
	}
	if method == rpc.Control_Restart_FullMethodName { // It is what waits for the others.
		g.calls.leave(method)
	} else {
		defer g.calls.leave(method)
	}
	return g.run(ctx, method, call)
}

func (g *guard) run(ctx context.Context, method string, call func(context.Context) error) error {
	if err := g.checkCaller(ctx, method); err != nil {
		return err
	}
	if rules[method].unheld {
		return call(ctx)
	}
	return g.whileRunningWith(ctx, call)
}

// whileRunning keeps the volume from stopping during a call, or refuses that call.
func (g *guard) whileRunning(call func() error) error {
	if g.ending.Err() != nil {
		return g.volume.ErrStopped()
	}
	return g.volume.WhileRunning(call)
}

// whileRunningWith is whileRunning for a call that may take long. A stop cancels its context.
func (g *guard) whileRunningWith(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.ending, cancel)()
	return g.whileRunning(func() error { return call(ctx) })
}

func (g *guard) interceptCall(
	ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler,
) (reply any, err error) {
	err = g.admit(ctx, info.FullMethod, func(ctx context.Context) error {
		reply, err = handler(ctx, request)
		return err
	})
	event, isChange := changes[info.FullMethod]
	if isChange && err == nil {
		g.reportToCluster(ctx)
	} else if isChange {
		var subject string
		if named, ok := request.(interface{ GetName() string }); ok {
			subject = named.GetName()
		}
		g.recordFailure(ctx, event, subject, err)
	}
	return reply, rpc.ToStatus(err)
}

func (g *guard) reportToCluster(ctx context.Context) {
	member := g.volume.Member()
	if member == nil {
		return
	}
	_ = g.whileRunning(func() error { // A stop reports too.
		member.Report(ctx)
		return nil
	})
}

func (g *guard) recordFailure(ctx context.Context, event format.Event, subject string, failure error) {
	if !g.volume.Parts.Log.Wants(format.MaskErr) {
		return
	}
	_ = g.whileRunning(func() error { // A volume that has stopped records nothing.
		g.volume.Definitions.Events.Refused(event, subject, callerOf(ctx), format.ErrnoOf(failure))
		return nil
	})
}

func (g *guard) interceptStream(
	service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler,
) error {
	err := g.admit(stream.Context(), info.FullMethod, func(context.Context) error { return handler(service, stream) })
	return rpc.ToStatus(err)
}
