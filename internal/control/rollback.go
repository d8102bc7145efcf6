package control

import (
	"context"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/volume/define"
)

const (
	progressEvery       = 100 * time.Millisecond
	differencesPerReply = 1024
)

// Rollback sends only from this goroutine, and works in another, so that a client
// which takes nothing holds no writer up.
func (s undoService) Rollback(req *rpc.RollbackRequest, stream rpc.Undo_RollbackServer) error {
	progress := make(chan *rpc.RollbackReply, 1)
	var lastProgress time.Time
	offerProgress := func(done, total int) {
		if time.Since(lastProgress) >= progressEvery && len(progress) == 0 {
			lastProgress = time.Now()
			progress <- &rpc.RollbackReply{StepsDone: uint64(done), Steps: uint64(total)}
		}
	}
	var outcome define.RolledBack
	var err error
	go func() {
		defer close(progress)
		err = s.guard.whileRunningWith(stream.Context(), func(ctx context.Context) (err error) {
			outcome, err = s.rollBack(ctx, req, offerProgress)
			return err
		})
	}()
	for reply := range progress {
		_ = stream.Send(reply) // The last Send tells of a failure.
	}
	if err != nil {
		return err
	}
	return sendOutcome(stream, outcome)
}

func sendOutcome(stream rpc.Undo_RollbackServer, outcome define.RolledBack) error {
	for some := range slices.Chunk(outcome.Result.Differences, differencesPerReply) {
		reply := &rpc.RollbackReply{}
		for _, d := range some {
			reply.Differences = append(reply.Differences, &rpc.RollbackReply_Difference{
				Action: string(d.Action), Mode: d.Mode, Path: []byte(d.Path), From: []byte(d.From),
			})
		}
		_ = stream.Send(reply) // The last Send tells of a failure.
	}
	return stream.Send(&rpc.RollbackReply{
		Done: true, To: boundaryMessage(outcome.To), Before: boundaryMessage(outcome.Result.Before),
	})
}

// rollBack lets the --admin-group have a dry run.
func (s undoService) rollBack(
	ctx context.Context, req *rpc.RollbackRequest, progress func(done, total int),
) (define.RolledBack, error) {
	err := s.volume.Abilities.CheckUndo()
	if !req.GetDryRun() {
		err = s.allow(ctx, "roll back")
	}
	if err != nil {
		return define.RolledBack{}, err
	}
	return s.volume.Definitions.RollBack(ctx, define.Rollback{
		To:       func() (journal.Boundary, error) { return s.boundaryOf(req) },
		Path:     string(req.GetPath()),
		Caller:   callerOf(ctx),
		DryRun:   req.GetDryRun(),
		Progress: progress,
	})
}

func (s undoService) boundaryOf(req *rpc.RollbackRequest) (journal.Boundary, error) {
	switch to := req.GetTo().(type) {
	case *rpc.RollbackRequest_Mark:
		mark, err := s.volume.Definitions.FindMark(to.Mark)
		return mark.Boundary, err
	case *rpc.RollbackRequest_Epoch:
		return s.volume.Parts.Undo.BoundaryOfEpoch(format.Epoch(to.Epoch))
	case *rpc.RollbackRequest_Time:
		return s.volume.Parts.Undo.BoundaryAt(format.Time(to.Time))
	case *rpc.RollbackRequest_Boundary:
		return journal.Boundary{Epoch: format.Epoch(to.Boundary.GetEpoch()), Time: format.Time(to.Boundary.GetTime())}, nil
	}
	return journal.Boundary{}, format.Errorf(syscall.EINVAL, "a rollback needs a mark, an epoch or a time to go back to")
}
