package llapi

import (
	"context"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Boundary is a point that a rollback can go back to: the end of an epoch.
type Boundary struct {
	Epoch format.Epoch
	Time  time.Time
}

func boundaryOf(x *rpc.Boundary) Boundary {
	return Boundary{Epoch: format.Epoch(x.GetEpoch()), Time: timeOf(x.GetTime())}
}

// UndoLimits bound what is kept for a fileset; the oldest goes first. 0 is no limit.
type UndoLimits struct {
	Keep    time.Duration
	MaxSize uint64
}

// UndoInfo describes the undo of a fileset.
type UndoInfo struct {
	Fileset string
	UndoLimits
	Bytes   uint64
	Horizon Boundary // as far back as it can go
}

// Mark is a boundary with a name.
type Mark struct {
	Name string
	Boundary
	Reachable bool // the undo of some fileset goes back to it
}

func (c *Client) undo() rpc.UndoClient { return rpc.NewUndoClient(c.conn) }

// UndoOn starts to keep undo for a fileset, or sets the limits of one that has it.
// It takes root, and a volume that is mounted.
func (c *Client) UndoOn(ctx context.Context, fileset string, limits UndoLimits) error {
	return c.undoOn(ctx, fileset, limits, false)
}

// UndoEnsure is UndoOn, but leaves a fileset that has undo as it is.
func (c *Client) UndoEnsure(ctx context.Context, fileset string, limits UndoLimits) error {
	return c.undoOn(ctx, fileset, limits, true)
}

func (c *Client) undoOn(ctx context.Context, fileset string, limits UndoLimits, ifNotExists bool) error {
	if err := checkSendable("fileset", fileset); err != nil {
		return err
	}
	_, err := c.undo().On(ctx, &rpc.UndoOnRequest{
		Name: fileset, Keep: int64(limits.Keep), MaxSize: int64(limits.MaxSize), IfNotExists: ifNotExists,
	})
	return c.translate(err)
}

// UndoOff discards a fileset's undo and keeps no more. It fails with ENOENT if there is none.
func (c *Client) UndoOff(ctx context.Context, fileset string) error {
	_, err := callNamed(ctx, c, "fileset", fileset, c.undo().Off)
	return err
}

// UndoList describes the filesets that have undo.
func (c *Client) UndoList(ctx context.Context) ([]UndoInfo, error) {
	reply, err := c.undo().List(ctx, &rpc.Empty{})
	if err != nil {
		return nil, c.translate(err)
	}
	return convertAll(reply.GetItems(), func(x *rpc.UndoList_Item) UndoInfo {
		return UndoInfo{
			Fileset: x.GetFileset(), Bytes: uint64(x.GetBytes()), Horizon: boundaryOf(x.GetHorizon()),
			UndoLimits: UndoLimits{Keep: time.Duration(x.GetKeep()), MaxSize: uint64(x.GetMaxSize())},
		}
	}), nil
}

// MarkNew ends the epoch and names it. It fails with EEXIST if the name is taken.
func (c *Client) MarkNew(ctx context.Context, name string) (Mark, error) {
	return c.mark(ctx, &rpc.MarkRequest{Name: name})
}

// MarkEnsure is MarkNew, but returns the mark of that name if there is one.
func (c *Client) MarkEnsure(ctx context.Context, name string) (Mark, error) {
	return c.mark(ctx, &rpc.MarkRequest{Name: name, IfNotExists: true})
}

func (c *Client) mark(ctx context.Context, request *rpc.MarkRequest) (Mark, error) {
	if err := checkSendable("mark", request.GetName()); err != nil {
		return Mark{}, err
	}
	reply, err := c.undo().Mark(ctx, request)
	return markOf(reply), c.translate(err)
}

// MarkRemove forgets a mark. Its epoch can still be rolled back to.
func (c *Client) MarkRemove(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "mark", name, c.undo().Unmark)
	return err
}

// Marks lists the marks, oldest first.
func (c *Client) Marks(ctx context.Context) ([]Mark, error) {
	reply, err := c.undo().Marks(ctx, &rpc.Empty{})
	if err != nil {
		return nil, c.translate(err)
	}
	return convertAll(reply.GetMarks(), markOf), nil
}

func markOf(x *rpc.EpochMark) Mark {
	return Mark{Name: x.GetName(), Boundary: boundaryOf(x.GetBoundary()), Reachable: x.GetReachable()}
}
