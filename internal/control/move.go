package control

import (
	"context"

	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// moveService serves the calls about moves between volumes.
type moveService struct {
	rpc.UnimplementedMoveServer
	volume *volume.Volume
}

func (s moveService) allow(ctx context.Context) error {
	return needRoot(ctx, s.volume, "move files between volumes")
}

func (s moveService) Move(ctx context.Context, req *rpc.MoveRequest) (*rpc.MoveReply, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	cookie, err := s.volume.Parts.Mover.Move(ctx, req, callerOf(ctx))
	return &rpc.MoveReply{Cookie: uint64(cookie)}, err
}

func (s moveService) Probe(ctx context.Context, req *rpc.ProbeRequest) (*rpc.ProbeReply, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	return s.volume.Parts.Mover.Probe(req)
}

func (s moveService) Stage(ctx context.Context, req *rpc.StageRequest) (*rpc.Empty, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.volume.Parts.Mover.Stage(req)
}

func (s moveService) Settle(ctx context.Context, req *rpc.SettleRequest) (*rpc.SettleReply, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	err := s.volume.Parts.Mover.Settle(req)
	return &rpc.SettleReply{Epoch: uint64(s.volume.Parts.Log.Epoch())}, err
}
