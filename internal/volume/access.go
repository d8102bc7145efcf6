package volume

import (
	"context"
	"errors"
	"path"
	"strings"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
)

// changes are the calls whose failure is an event for FF_ERR.
var changes = map[string]format.Event{
	rpc.Control_FilesetNew_FullMethodName:     format.EventFilesetNew,
	rpc.Control_FilesetAdd_FullMethodName:     format.EventFilesetAdd,
	rpc.Control_FilesetRemove_FullMethodName:  format.EventFilesetRemove,
	rpc.Control_FilesetDestroy_FullMethodName: format.EventFilesetDestroy,
	rpc.Control_FeedNew_FullMethodName:        format.EventFeedNew,
	rpc.Control_FeedResume_FullMethodName:     format.EventFeedResume,
	rpc.Control_FeedDestroy_FullMethodName:    format.EventFeedDestroy,

	rpc.Control_ChangelogRegister_FullMethodName:   format.EventFeedNew,
	rpc.Control_ChangelogDeregister_FullMethodName: format.EventFeedDestroy,

	rpc.Undo_On_FullMethodName:   format.EventUndoOn,
	rpc.Undo_Off_FullMethodName:  format.EventUndoOff,
	rpc.Undo_Mark_FullMethodName: format.EventEpochMark,

	rpc.Cluster_FeedNew_FullMethodName:     format.EventFeedNew,
	rpc.Cluster_FeedDestroy_FullMethodName: format.EventFeedDestroy,

	rpc.Replica_Add_FullMethodName:     format.EventReplicaAdd,
	rpc.Replica_Remove_FullMethodName:  format.EventReplicaRemove,
	rpc.Replica_Promote_FullMethodName: format.EventReplicaPromote,
	rpc.Replica_Take_FullMethodName:    format.EventPermitTake,
	rpc.Replica_Release_FullMethodName: format.EventPermitRelease,
	rpc.Replica_Revoke_FullMethodName:  format.EventPermitEvict,
}

func peerOf(ctx context.Context) process.Peer {
	if p, ok := peer.FromContext(ctx); ok {
		if addr, ok := p.Addr.(peerAddr); ok {
			return addr.Peer
		}
	}
	return process.Peer{UID: format.NoID, GID: format.NoID}
}

func callerOf(ctx context.Context) format.Caller {
	p := peerOf(ctx)
	return process.Identify(p.PID, p.UID, p.GID)
}

func (v *Volume) isAdmin(p process.Peer) bool {
	return p.UID == 0 || (v.cfg.AdminGroup != nil && p.InGroup(*v.cfg.AdminGroup))
}

func (v *Volume) errNotAdmin(errno syscall.Errno) error {
	return format.Errorf(errno, "volume %s: only root and its --admin-group may do that", format.Quote(v.cfg.Name))
}

// feedFor returns a feed to an administrator or its owner. Others do not learn
// whether it exists.
func (v *Volume) feedFor(ctx context.Context, name string) (*feed.Feed, error) {
	f, err := v.feeds.Get(name)
	if p := peerOf(ctx); !v.isAdmin(p) && (err != nil || f.Owner != p.UID) {
		return nil, format.Errorf(syscall.EPERM, "feed %s: only root, the volume's --admin-group and the feed's --owner may read it", format.Quote(name))
	}
	return f, err
}

// admit runs a call, unless the volume is being restarted. Then its client is told to make
// it again, once that will reach the new program.
func (c *control) admit(ctx context.Context, method string, call func(context.Context) error) error {
	if repeatable[method] {
		err := c.guard(ctx, method, call)
		if err != nil && errors.Is(context.Cause(c.ctx), rpc.ErrRestarting) {
			return rpc.ErrRestarting
		}
		return err
	}
	if !c.calls.enter(method) {
		<-c.ctx.Done()
		return context.Cause(c.ctx)
	}
	if method == rpc.Control_Restart_FullMethodName { // It is what waits for the others.
		c.calls.leave(method)
	} else {
		defer c.calls.leave(method)
	}
	return c.guard(ctx, method, call)
}

// guard runs a call, if its caller may make it and the volume is not stopping.
func (c *control) guard(ctx context.Context, method string, call func(context.Context) error) error {
	switch p := peerOf(ctx); method {
	case rpc.Control_FeedGet_FullMethodName, rpc.Control_FeedRead_FullMethodName: // These go through feedFor.
	case rpc.Control_Stop_FullMethodName, rpc.Control_Restart_FullMethodName:
		if p.UID != 0 {
			return format.Errorf(syscall.EPERM, "volume %s: only root may %s it", format.Quote(c.cfg.Name), strings.ToLower(path.Base(method)))
		}
		return call(ctx)
	case rpc.Control_ChangelogRegister_FullMethodName, rpc.Control_ChangelogDeregister_FullMethodName,
		rpc.Control_ChangelogClear_FullMethodName, rpc.Control_ChangelogRead_FullMethodName:
		if !c.isAdmin(p) {
			return c.errNotAdmin(syscall.EACCES) // As Lustre has it.
		}
	default:
		if !c.isAdmin(p) {
			call = func(context.Context) error { return c.errNotAdmin(syscall.EPERM) }
		}
	}
	// A reader that takes nothing must not hold a stop up.
	switch method {
	case rpc.Control_FeedRead_FullMethodName, rpc.Control_ChangelogRead_FullMethodName, rpc.Undo_Rollback_FullMethodName:
		return call(ctx)
	}
	return c.whileRunning(func() error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.ctx, cancel)()
		return call(ctx)
	})
}

func (c *control) whileRunning(call func() error) error {
	if c.ctx.Err() != nil || !c.using.TryRLock() {
		return c.errStopped()
	}
	defer c.using.RUnlock()
	return call()
}

func (v *Volume) errStopped() error {
	return format.Errorf(syscall.ENOTCONN, "the server of volume %s has stopped", format.Quote(v.cfg.Name))
}

func (c *control) guardCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (reply any, err error) {
	err = c.admit(ctx, info.FullMethod, func(ctx context.Context) error {
		reply, err = handler(ctx, request)
		return err
	})
	event, isChange := changes[info.FullMethod]
	if member := c.member.Load(); isChange && err == nil && member != nil {
		_ = c.whileRunning(func() error { // A stop reports too.
			member.Report(ctx)
			return nil
		})
	}
	if isChange && err != nil && c.log.Wants(format.MaskErr) {
		var subject string
		if named, ok := request.(interface{ GetName() string }); ok {
			subject = named.GetName()
		}
		_ = c.whileRunning(func() error { // Nothing happened, and status tells of a full log.
			ev := c.adminEvent(event, subject, nil, callerOf(ctx))
			ev.Result = format.ErrnoOf(err)
			return c.log.Record(llog.NeedOrdinary, changelog.Step{Event: ev})
		})
	}
	return reply, rpc.ToStatus(err)
}

func (c *control) guardStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	return rpc.ToStatus(c.admit(stream.Context(), info.FullMethod, func(context.Context) error { return handler(service, stream) }))
}
