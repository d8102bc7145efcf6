package llapi

import (
	"context"
	"math"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Moment is what a rollback goes back to: an AtMark, AtEpoch, AtTime or Boundary.
type Moment interface {
	put(*rpc.RollbackRequest) error
}

type (
	// AtMark is the boundary of the mark with this name.
	AtMark string
	// AtEpoch is the end of an epoch.
	AtEpoch format.Epoch
	// AtTime is the last boundary that is not after a time.
	AtTime time.Time
)

func (m AtMark) put(r *rpc.RollbackRequest) error {
	r.To = &rpc.RollbackRequest_Mark{Mark: string(m)}
	return checkSendable("mark", string(m))
}

func (e AtEpoch) put(r *rpc.RollbackRequest) error {
	r.To = &rpc.RollbackRequest_Epoch{Epoch: uint64(e)}
	return nil
}

func (t AtTime) put(r *rpc.RollbackRequest) error {
	r.To = &rpc.RollbackRequest_Time{Time: wireTime(time.Time(t))}
	return nil
}

func (b Boundary) put(r *rpc.RollbackRequest) error {
	r.To = &rpc.RollbackRequest_Boundary{Boundary: &rpc.Boundary{Epoch: uint64(b.Epoch), Time: wireTime(b.Time)}}
	return nil
}

// wireTime clamps, where UnixNano would wrap round into a time that looks sound.
func wireTime(t time.Time) int64 {
	if t.After(time.Unix(0, math.MaxInt64)) {
		return math.MaxInt64
	}
	if t.Unix() < 0 {
		return 0
	}
	return t.UnixNano()
}

// RollbackOptions say what to roll back, and how. The zero value is all that has undo.
type RollbackOptions struct {
	// Path is a file or directory to restore alone. It need not exist any more.
	Path string
	// DryRun changes nothing, and is open to the volume's admin group.
	DryRun bool
	// Progress, if set, is called now and then once changes have begun.
	Progress func(done, total uint64)
}

// Action is a kind of Difference.
type Action string

// The actions.
const (
	ActionRestore Action = "restore" // a name comes back
	ActionRemove  Action = "remove"
	ActionRename  Action = "rename"
	ActionContent Action = "content" // and perhaps attributes
	ActionAttrib  Action = "attrib"
)

// Difference is one thing that a rollback changes.
type Difference struct {
	Action Action
	Mode   uint32
	Path   string
	From   string // the name that a renamed file loses
}

func differenceOf(d *rpc.RollbackReply_Difference) Difference {
	return Difference{
		Action: Action(d.GetAction()), Mode: d.GetMode(), Path: string(d.GetPath()), From: string(d.GetFrom()),
	}
}

// RollbackResult is what a rollback changed, or would.
type RollbackResult struct {
	To Boundary
	// Before is where to roll back to in order to undo it; zero after a dry run.
	Before      Boundary
	Differences []Difference
}

// Rollback puts files back as they were, or changes nothing and says why. Once the
// server has begun to change things it goes on, whatever becomes of ctx.
func (c *Client) Rollback(ctx context.Context, to Moment, opts RollbackOptions) (RollbackResult, error) {
	if to == nil {
		return RollbackResult{}, format.Errorf(syscall.EINVAL, "a rollback needs a moment to go back to")
	}
	request := &rpc.RollbackRequest{DryRun: opts.DryRun}
	err := to.put(request)
	if err == nil && opts.Path != "" {
		request.Path, err = wirePath(opts.Path, c.paths(ctx).formerFile)
	}
	if err != nil {
		return RollbackResult{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.undo().Rollback(ctx, request)
	var result RollbackResult
	for err == nil {
		var reply *rpc.RollbackReply
		reply, err = stream.Recv()
		if reply.GetSteps() > 0 && opts.Progress != nil {
			opts.Progress(reply.GetStepsDone(), reply.GetSteps())
		}
		result.Differences = append(result.Differences, convertAll(reply.GetDifferences(), differenceOf)...)
		if reply.GetDone() {
			result.To = boundaryOf(reply.GetTo())
			result.Before = boundaryOf(reply.GetBefore())
			if !opts.DryRun {
				reconnectDirs(c.paths(context.WithoutCancel(ctx)), result.Differences)
			}
			return result, nil
		}
	}
	return RollbackResult{}, c.translate(err)
}

// reconnectDirs looks the renamed directories up. Only that moves them in the kernel, for
// those who have one as their working directory, and a server must not use its own mount.
func reconnectDirs(paths *pathResolver, differences []Difference) {
	for _, d := range differences {
		if d.Action == ActionRename && d.Mode&syscall.S_IFMT == syscall.S_IFDIR {
			_, _ = paths.walk(d.Path) // Anyone's next lookup does as well.
		}
	}
}
