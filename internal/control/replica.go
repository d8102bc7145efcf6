package control

import (
	"context"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// replicaService serves the calls about replicas and permits.
type replicaService struct {
	rpc.UnimplementedReplicaServer
	volume *volume.Volume
}

// allow guards what sends files away or lets them be changed.
func (s replicaService) allow(ctx context.Context, what string) error {
	if err := s.volume.Abilities.CheckReplicas(); err != nil {
		return err
	}
	return needRoot(ctx, s.volume, what)
}

func (s replicaService) peers() *replica.Manager { return s.volume.Parts.Peers }

// announce records a change that the caller has made.
func (s replicaService) announce(ctx context.Context, event format.Event, name string) {
	s.volume.Definitions.Events.Announce(event, name, nil, callerOf(ctx))
}

func (s replicaService) Add(ctx context.Context, req *rpc.ReplicaAddRequest) (*rpc.JoinToken, error) {
	if err := s.allow(ctx, "add a replica"); err != nil {
		return nil, err
	}
	token, err := s.volume.Definitions.AddReplica(callerOf(ctx), req)
	if err != nil {
		return nil, err
	}
	return &rpc.JoinToken{Token: token}, nil
}

func (s replicaService) Remove(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	if err := s.allow(ctx, "remove a replica"); err != nil {
		return nil, err
	}
	if err := s.peers().Remove(req.GetName()); err != nil {
		return nil, err
	}
	s.announce(ctx, format.EventReplicaRemove, req.GetName())
	return &rpc.Empty{}, nil
}

func (s replicaService) Promote(ctx context.Context, _ *rpc.Empty) (*rpc.Empty, error) {
	if err := s.allow(ctx, "promote a replica"); err != nil {
		return nil, err
	}
	name, err := s.peers().Promote()
	if err != nil {
		return nil, err
	}
	s.announce(ctx, format.EventReplicaPromote, name)
	return &rpc.Empty{}, nil
}

func (s replicaService) List(context.Context, *rpc.Empty) (*rpc.ReplicaList, error) {
	return s.peers().List(), nil
}

func (s replicaService) Get(_ context.Context, req *rpc.Name) (*rpc.ReplicaInfo, error) {
	return s.peers().Get(req.GetName())
}

func (s replicaService) Wait(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.peers().Wait(ctx, req.GetName())
}

func (s replicaService) Verify(ctx context.Context, req *rpc.VerifyRequest) (*rpc.Verdict, error) {
	if req.GetRepair() {
		if err := s.allow(ctx, "repair a replica"); err != nil {
			return nil, err
		}
	}
	return s.peers().Verify(ctx, req.GetName(), req.GetRepair())
}

func (s replicaService) Take(ctx context.Context, req *rpc.TakeRequest) (*rpc.Empty, error) {
	if err := s.allow(ctx, "take the permit"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.peers().Take(ctx, time.Duration(req.GetLease()))
}

func (s replicaService) Release(ctx context.Context, req *rpc.ReleaseRequest) (*rpc.Empty, error) {
	if err := s.allow(ctx, "release the permit"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.peers().Release(ctx, req.GetSetAside())
}

func (s replicaService) Revoke(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	if err := s.allow(ctx, "revoke a permit"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.peers().Revoke(ctx, req.GetName())
}

func (s replicaService) Size(_ context.Context, req *rpc.SizeRequest) (*rpc.SizeReply, error) {
	if !s.volume.Abilities.HostsPeers {
		return nil, format.Errorf(syscall.EOPNOTSUPP, "only 'lfs mount' knows which files are open for writing")
	}
	return s.peers().SizeOf(string(req.GetPath()))
}
