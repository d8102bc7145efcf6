package volume

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
)

func (c *control) ChangelogRegister(ctx context.Context, req *rpc.ChangelogRegisterRequest) (*rpc.Feed, error) {
	c.defining.Lock()
	defer c.defining.Unlock()
	set, err := c.filesets.Get(format.Global)
	if err != nil {
		return nil, err
	}
	request, records := &feed.Request{Set: set}, format.RecordMask(req.GetMask())
	number, err := c.feeds.PlanUser(request, records)
	if err == nil {
		err = c.checkMask(request.Policy.Mask)
	}
	if err != nil {
		return nil, err
	}
	var user *feed.Feed
	create := func() (err error) {
		user, err = c.feeds.CreateUser(request, records, number)
		return err
	}
	events := []*changelog.Event{c.adminEvent(format.EventFeedNew, request.Name, set, callerOf(ctx))}
	if err := c.redefine(events, create, nil); err != nil {
		return nil, err
	}
	return c.describeFeed(user), nil
}

func (c *control) ChangelogDeregister(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	c.defining.Lock()
	defer c.defining.Unlock()
	user, err := c.feeds.User(req.GetName())
	if err != nil {
		return nil, err
	}
	return &rpc.Empty{}, c.destroyFeed(user, callerOf(ctx), "")
}

func (c *control) ChangelogClear(_ context.Context, req *rpc.ChangelogClearRequest) (*rpc.Empty, error) {
	user, err := c.feeds.User(req.GetName())
	if err != nil {
		return nil, err
	}
	if err = user.Clear(format.Seq(req.GetEnd())); errors.Is(err, io.EOF) { // It was deregistered meanwhile.
		_, err = c.feeds.User(req.GetName())
	}
	return &rpc.Empty{}, err
}

func (c *control) ChangelogRead(req *rpc.ChangelogReadRequest, conn rpc.Control_ChangelogReadServer) error {
	var reader *changelog.UsersReader
	err := c.whileRunning(func() error {
		index, err := c.log.Index()
		end := format.Seq(cmp.Or(req.GetEnd(), math.MaxUint64))
		if !req.GetFollow() {
			end = min(end, index)
		}
		reader = c.log.NewUsersReader(format.Seq(req.GetStart()), end)
		return err
	})
	for buf := make([]byte, rpc.BatchSize); err == nil; {
		var n int
		added := c.feeds.Added() // Taken first, so that no new user is missed.
		err = c.whileRunning(func() (err error) {
			n, err = reader.Read(buf)
			return err
		})
		switch {
		case err == nil:
			err = conn.Send(&rpc.Batch{Entries: buf[:n]})
		case errors.Is(err, io.EOF), errors.Is(err, syscall.EAGAIN) && !req.GetFollow():
			return nil
		case errors.Is(err, syscall.EAGAIN):
			select {
			case <-reader.Ready():
			case <-added:
			case <-c.ctx.Done():
			case <-conn.Context().Done():
			}
			err = conn.Context().Err()
		}
	}
	return err
}
