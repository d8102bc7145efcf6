package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
)

var errReplicasNeedMount = format.Errorf(syscall.EOPNOTSUPP, "replicas must see each change before it happens, which takes 'lfs mount'")

// prepareReplicas refuses bad flags before anything is changed.
func (v *Volume) prepareReplicas() (err error) {
	cfg := &v.cfg
	if cfg.Mode != ModeMount && (cfg.Listen != "" || cfg.Master != "" || cfg.Join != nil) {
		return errReplicasNeedMount
	}
	if cfg.Master != "" {
		if err := replica.CheckAddress(cfg.Master); err != nil {
			return fmt.Errorf("--master: %w", err)
		}
	}
	if cfg.Listen != "" {
		if v.listener, err = Listen(cfg.Listen); err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		v.onStop(func() { v.listener.Close() })
	}
	return nil
}

// loadReplicas follows undo's recovery.
func (v *Volume) loadReplicas() (err error) {
	v.peers, err = replica.Load(replica.Config{
		Tree: v.tree, Log: v.log, Store: v.store, Filesets: v.filesets, Undo: v.undo, StateFD: v.state.fd,
		Listener: v.listener, Clock: v.cfg.Clock, Defining: &v.defining,
		Announce: func(event format.Event, name string, set *fileset.Set) {
			v.announce(event, name, set, format.UnknownCaller())
		},
	})
	if err != nil {
		return err
	}
	v.onStop(func() { v.failure = errors.Join(v.failure, v.peers.Close()) })
	if v.cfg.Mode != ModeMount && v.peers.Any() {
		return errReplicasNeedMount
	}
	if token := v.cfg.Join; token != nil {
		if v.cfg.Master != "" {
			token.Address = v.cfg.Master
		}
		err = v.peers.Join(token)
	}
	if err == nil && v.cfg.Master != "" {
		err = v.peers.Redirect(v.cfg.Master)
	}
	return err
}

// announce records what has been done already, and so cannot be refused.
func (v *Volume) announce(event format.Event, subject string, set *fileset.Set, who format.Caller) {
	_ = v.log.Finish(changelog.Step{Event: v.adminEvent(event, subject, set, who)}) // Status tells that the log has failed.
}

// replicaService serves the calls about replicas and permits.
type replicaService struct {
	rpc.UnimplementedReplicaServer
	*Volume
}

// allow guards what sends files away or lets them be changed.
func (s replicaService) allow(ctx context.Context, what string) error {
	if s.cfg.Mode != ModeMount {
		return errReplicasNeedMount
	}
	return s.rootOnly(ctx, what)
}

func (s replicaService) Add(ctx context.Context, req *rpc.ReplicaAddRequest) (*rpc.JoinToken, error) {
	if err := s.allow(ctx, "add a replica"); err != nil {
		return nil, err
	}
	s.defining.Lock()
	defer s.defining.Unlock()
	token, err := s.peers.Add(req)
	if err != nil {
		return nil, err
	}
	if token != "" {
		s.announce(format.EventReplicaAdd, req.GetName(), nil, callerOf(ctx))
	}
	return &rpc.JoinToken{Token: token}, nil
}

func (s replicaService) Remove(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	err := s.allow(ctx, "remove a replica")
	if err == nil {
		err = s.peers.Remove(req.GetName())
	}
	if err == nil {
		s.announce(format.EventReplicaRemove, req.GetName(), nil, callerOf(ctx))
	}
	return &rpc.Empty{}, err
}

func (s replicaService) Promote(ctx context.Context, _ *rpc.Empty) (*rpc.Empty, error) {
	if err := s.allow(ctx, "promote a replica"); err != nil {
		return nil, err
	}
	name, err := s.peers.Promote()
	if err == nil {
		s.announce(format.EventReplicaPromote, name, nil, callerOf(ctx))
	}
	return &rpc.Empty{}, err
}

func (s replicaService) List(context.Context, *rpc.Empty) (*rpc.ReplicaList, error) {
	return s.peers.List(), nil
}

func (s replicaService) Get(_ context.Context, req *rpc.Name) (*rpc.ReplicaInfo, error) {
	return s.peers.Get(req.GetName())
}

func (s replicaService) Wait(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.peers.Wait(ctx, req.GetName())
}

func (s replicaService) Verify(ctx context.Context, req *rpc.VerifyRequest) (*rpc.Verdict, error) {
	if req.GetRepair() {
		if err := s.allow(ctx, "repair a replica"); err != nil {
			return nil, err
		}
	}
	return s.peers.Verify(ctx, req.GetName(), req.GetRepair())
}

func (s replicaService) Take(ctx context.Context, req *rpc.TakeRequest) (*rpc.Empty, error) {
	if err := s.allow(ctx, "take the permit"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.peers.Take(ctx, time.Duration(req.GetLease()))
}

func (s replicaService) Release(ctx context.Context, req *rpc.ReleaseRequest) (*rpc.Empty, error) {
	if err := s.allow(ctx, "release the permit"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.peers.Release(ctx, req.GetSetAside())
}

func (s replicaService) Revoke(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	if err := s.allow(ctx, "revoke a permit"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.peers.Revoke(ctx, req.GetName())
}

func (s replicaService) Size(_ context.Context, req *rpc.SizeRequest) (*rpc.SizeReply, error) {
	if s.cfg.Mode != ModeMount {
		return nil, format.Errorf(syscall.EOPNOTSUPP, "only 'lfs mount' knows which files are open for writing")
	}
	return s.peers.SizeOf(string(req.GetPath()))
}
