package volume

import (
	"context"
	"os"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/move"
	"github.com/llfeed/llfeed/internal/rpc"
)

const movesDirName = "moves"

// loadMoves follows the log's recovery.
func (v *Volume) loadMoves() (err error) {
	v.mover, err = move.Load(move.Config{
		UUID: v.id.UUID.String(), RuntimeDir: v.cfg.RuntimeDir, Tree: v.tree, Log: v.log, Filesets: v.filesets, Undo: v.undo,
		Notify: v.store.Notify, Defining: &v.defining,
		OpenDir: func(create bool) (*os.File, error) { return v.openBesideFiles(movesDirName, create) },
	})
	return err
}

// moveService serves the calls about moves between volumes.
type moveService struct {
	rpc.UnimplementedMoveServer
	*Volume
}

func (s moveService) allow(ctx context.Context) error {
	if peerOf(ctx).UID != 0 {
		return format.Errorf(syscall.EPERM, "volume %s: only root may move files between volumes", format.Quote(s.cfg.Name))
	}
	return nil
}

func (s moveService) Move(ctx context.Context, req *rpc.MoveRequest) (*rpc.MoveReply, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	cookie, err := s.mover.Move(ctx, req, callerOf(ctx))
	return &rpc.MoveReply{Cookie: uint64(cookie)}, err
}

func (s moveService) Probe(ctx context.Context, req *rpc.ProbeRequest) (*rpc.ProbeReply, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	return s.mover.Probe(req)
}

func (s moveService) Stage(ctx context.Context, req *rpc.StageRequest) (*rpc.Empty, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.mover.Stage(req)
}

func (s moveService) Settle(ctx context.Context, req *rpc.SettleRequest) (*rpc.SettleReply, error) {
	if err := s.allow(ctx); err != nil {
		return nil, err
	}
	err := s.mover.Settle(req)
	return &rpc.SettleReply{Epoch: uint64(s.log.Epoch())}, err
}
