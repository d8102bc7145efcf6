package volume

import (
	"context"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	progressEvery       = 100 * time.Millisecond
	differencesPerReply = 1024
)

// Rollback sends only from this goroutine, and works in another, so that a client
// which takes nothing holds no writer up.
func (s undoService) Rollback(req *rpc.RollbackRequest, stream rpc.Undo_RollbackServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	defer context.AfterFunc(s.control.ctx, cancel)()
	progress, done := make(chan *rpc.RollbackReply, 1), &rpc.RollbackReply{Done: true}
	var result undo.Result
	var err error
	go func() {
		defer close(progress)
		var last time.Time
		err = s.control.whileRunning(func() (err error) {
			result, err = s.rollBack(ctx, req, done, func(steps, total int) {
				if time.Since(last) >= progressEvery && len(progress) == 0 {
					last = time.Now()
					progress <- &rpc.RollbackReply{StepsDone: uint64(steps), Steps: uint64(total)}
				}
			})
			return err
		})
	}()
	for reply := range progress {
		_ = stream.Send(reply) // The last Send tells.
	}
	if err != nil {
		return err
	}
	for some := range slices.Chunk(result.Differences, differencesPerReply) {
		reply := &rpc.RollbackReply{}
		for _, d := range some {
			reply.Differences = append(reply.Differences,
				&rpc.RollbackReply_Difference{Action: string(d.Action), Mode: d.Mode, Path: []byte(d.Path), From: []byte(d.From)})
		}
		_ = stream.Send(reply)
	}
	done.Before = boundaryMessage(result.Before)
	return stream.Send(done)
}

// rollBack notes the boundary in reply.
func (v *Volume) rollBack(ctx context.Context, req *rpc.RollbackRequest, reply *rpc.RollbackReply, progress func(done, total int)) (undo.Result, error) {
	m, err := v.mounted()
	if !req.GetDryRun() {
		err = v.rootOnly(ctx, "roll back")
	}
	if err != nil {
		return undo.Result{}, err
	}
	v.defining.Lock()
	defer v.defining.Unlock()
	if err := v.peers.CheckOwn(); err != nil {
		return undo.Result{}, fmt.Errorf("cannot roll back: %w", err)
	}
	if err := v.warnUndo(); err != nil {
		return undo.Result{}, err
	}
	m.WriteMappings()
	request := undo.Request{Path: string(req.GetPath()), Caller: callerOf(ctx), DryRun: req.GetDryRun()}
	if err = m.Flush(); err == nil {
		request.To, err = v.boundaryOf(req)
	}
	if err != nil {
		return undo.Result{}, err
	}
	reply.To = boundaryMessage(request.To)
	result, err := v.undo.Rollback(ctx, request, m.ForRollback(), progress)
	if err != nil || request.DryRun {
		return result, err
	}
	ev := v.adminEvent(format.EventRollback, fmt.Sprint(request.To.Epoch), nil, request.Caller)
	if request.Path != "" {
		ev.Path, ev.FID = request.Path, format.FID{}
	}
	return result, v.log.Finish(changelog.Step{Event: ev})
}

func (v *Volume) boundaryOf(req *rpc.RollbackRequest) (undo.Boundary, error) {
	switch to := req.GetTo().(type) {
	case *rpc.RollbackRequest_Mark:
		mark, err := v.findMark(to.Mark)
		return mark.Boundary, err
	case *rpc.RollbackRequest_Epoch:
		return v.undo.BoundaryOfEpoch(format.Epoch(to.Epoch))
	case *rpc.RollbackRequest_Time:
		return v.undo.BoundaryAt(format.Time(to.Time))
	case *rpc.RollbackRequest_Boundary:
		return undo.Boundary{Epoch: format.Epoch(to.Boundary.GetEpoch()), Time: format.Time(to.Boundary.GetTime())}, nil
	}
	return undo.Boundary{}, format.Errorf(syscall.EINVAL, "a rollback needs a mark, an epoch or a time to go back to")
}
