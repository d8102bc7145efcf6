package control

import (
	"context"
	"slices"
	"time"

	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/volume"
)

// undoService serves the calls about undo, marks and rollbacks.
type undoService struct {
	rpc.UnimplementedUndoServer
	volume *volume.Volume
	guard  *guard
}

// allow guards what changes files or can lose their undo.
func (s undoService) allow(ctx context.Context, what string) error {
	if err := needRoot(ctx, s.volume, what); err != nil {
		return err
	}
	return s.volume.Abilities.CheckUndo()
}

func (s undoService) On(ctx context.Context, req *rpc.UndoOnRequest) (*rpc.Empty, error) {
	if req.GetIfNotExists() {
		set, err := s.volume.Parts.Filesets.Get(req.GetName())
		if err == nil && s.volume.Parts.Undo.Has(set) {
			return &rpc.Empty{}, nil
		}
	}
	if err := s.allow(ctx, "turn undo on or off"); err != nil {
		return nil, err
	}
	limits := journal.Limits{Keep: time.Duration(req.GetKeep()), MaxSize: req.GetMaxSize()}
	return &rpc.Empty{}, s.volume.Definitions.UndoOn(callerOf(ctx), req.GetName(), limits)
}

func (s undoService) Off(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	if err := s.allow(ctx, "turn undo on or off"); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.volume.Definitions.UndoOff(callerOf(ctx), req.GetName())
}

func boundaryMessage(b journal.Boundary) *rpc.Boundary {
	return &rpc.Boundary{Epoch: uint64(b.Epoch), Time: int64(b.Time)}
}

func (s undoService) List(context.Context, *rpc.Empty) (*rpc.UndoList, error) {
	reply := &rpc.UndoList{}
	for _, on := range s.volume.Parts.Undo.List() {
		reply.Items = append(reply.Items, &rpc.UndoList_Item{
			Fileset: on.Set.Name,
			Keep:    int64(on.Limits.Keep),
			MaxSize: on.Limits.MaxSize,
			Bytes:   on.Bytes,
			Horizon: boundaryMessage(on.Horizon),
		})
	}
	return reply, nil
}

func (s undoService) describeMark(m undo.Mark) *rpc.EpochMark {
	reaches := func(on undo.Status) bool { return on.Horizon.Epoch <= m.Epoch }
	reachable := slices.ContainsFunc(s.volume.Parts.Undo.List(), reaches)
	return &rpc.EpochMark{Name: m.Name, Boundary: boundaryMessage(m.Boundary), Reachable: reachable}
}

func (s undoService) Mark(ctx context.Context, req *rpc.MarkRequest) (*rpc.EpochMark, error) {
	mark, err := s.volume.Definitions.SetMark(callerOf(ctx), req.GetName(), req.GetIfNotExists())
	if err != nil {
		return nil, err
	}
	return s.describeMark(mark), nil
}

func (s undoService) Unmark(_ context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.volume.Definitions.RemoveMark(req.GetName())
}

func (s undoService) Marks(context.Context, *rpc.Empty) (*rpc.EpochMarks, error) {
	marks, err := s.volume.Parts.Undo.Marks()
	reply := &rpc.EpochMarks{}
	for _, m := range marks {
		reply.Marks = append(reply.Marks, s.describeMark(m))
	}
	return reply, err
}
