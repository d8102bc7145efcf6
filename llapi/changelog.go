package llapi

import (
	"context"
	"errors"
	"io"
	"iter"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// ChangelogRegister adds a user to the volume's Lustre-style changelog. The user is
// a feed named cl1, cl2 and so on, which starts at the changelog's current index.
// All users get the records that any user's mask selects.
func (c *Client) ChangelogRegister(ctx context.Context, mask format.RecordMask) (FeedInfo, error) {
	reply, err := c.control.ChangelogRegister(ctx, &rpc.ChangelogRegisterRequest{Mask: uint32(mask)})
	if err != nil {
		return FeedInfo{}, c.translate(err)
	}
	return feedInfo(reply), nil
}

// ChangelogDeregister removes a changelog user, whose name is never given again.
func (c *Client) ChangelogDeregister(ctx context.Context, user string) error {
	_, err := callNamed(ctx, c, "changelog user", user, c.control.ChangelogDeregister)
	return err
}

// ChangelogClear says that a user is done with the records up to end, or if that is
// 0 with all so far. A record goes when every user has cleared it.
func (c *Client) ChangelogClear(ctx context.Context, user string, end format.Seq) error {
	if err := checkSendable("changelog user", user); err != nil {
		return err
	}
	_, err := c.control.ChangelogClear(ctx, &rpc.ChangelogClearRequest{Name: user, End: uint64(end)})
	return c.translate(err)
}

// ChangelogOptions choose the records to read.
type ChangelogOptions struct {
	// Start and End are inclusive bounds; 0 is none.
	Start, End format.Seq
	// Follow waits for more records. Otherwise reading ends after those of
	// everything that was done before it began.
	Follow bool
}

// Changelog yields the records that some user has yet to clear, in batches. An error
// ends them. Reading consumes nothing, and any number of readers may do it at once.
func (c *Client) Changelog(ctx context.Context, opts ChangelogOptions) iter.Seq2[[]format.Raw, error] {
	return func(yield func([]format.Raw, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		request := &rpc.ChangelogReadRequest{Start: uint64(opts.Start), End: uint64(opts.End), Follow: opts.Follow}
		stream, err := c.control.ChangelogRead(ctx, request)
		for flowing := false; err == nil; {
			var batch *rpc.Batch
			batch, err = stream.Recv()
			if c.wasRestarted(ctx, err, flowing) {
				flowing = false
				stream, err = c.control.ChangelogRead(ctx, request)
				continue
			}
			if err != nil {
				break
			}
			flowing = true
			entries, damage := splitBatch(batch)
			if len(entries) > 0 {
				request = proto.CloneOf(request)
				request.Start = uint64(entries[len(entries)-1].Seq()) + 1
			}
			if !yield(entries, damage) || damage != nil {
				return
			}
		}
		if !errors.Is(err, io.EOF) {
			yield(nil, c.translate(err))
		}
	}
}

// wasRestarted reports whether a restart of the server is why a stream has ended with err.
// flowing says that the stream had brought something.
func (c *Client) wasRestarted(ctx context.Context, err error, flowing bool) bool {
	if status.Code(err) == codes.Aborted {
		return true
	}
	if !flowing || !rpc.IsCutOff(err) {
		return false
	}
	// A reader that lags has no room for the news of a restart, and is only cut off.
	now, err := c.control.Status(ctx, &rpc.Empty{})
	return err == nil && now.GetRestarts() > 0
}
