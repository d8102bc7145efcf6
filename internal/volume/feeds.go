package volume

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
)

func (v *Volume) feedEvents(event format.Event, f *feed.Feed, who format.Caller) []*changelog.Event {
	return []*changelog.Event{v.adminEvent(event, f.Name, f.Set, who)}
}

func (c *control) FeedNew(ctx context.Context, req *rpc.FeedNewRequest) (*rpc.FeedNewReply, error) {
	c.defining.Lock()
	defer c.defining.Unlock()
	set, err := c.filesets.Get(req.GetFileset())
	if err != nil {
		return nil, err
	}
	request := &feed.Request{
		Set: set, SetName: req.GetFileset(), Name: req.GetName(),
		Policy: req.GetPolicy().Value(), Owner: req.GetOwner(), IfNotExists: req.GetIfNotExists(),
	}
	f, existed, err := c.makeFeed(request, callerOf(ctx))
	if err != nil {
		return nil, err
	}
	return &rpc.FeedNewReply{Feed: c.describeFeed(f), Existed: existed}, nil
}

// makeFeed needs v.defining.
func (v *Volume) makeFeed(request *feed.Request, who format.Caller) (f *feed.Feed, existed bool, err error) {
	if f, err = v.feeds.Plan(request); f != nil {
		return f, true, nil
	}
	if err = cmp.Or(err, v.checkMask(request.Policy.Mask)); err != nil {
		return nil, false, err
	}
	create := func() (err error) {
		f, err = v.feeds.Create(request)
		return err
	}
	events := []*changelog.Event{v.adminEvent(format.EventFeedNew, request.Name, request.Set, who)}
	err = v.redefine(events, create, func() error { return v.log.Add(f.Consumer) })
	return f, false, err
}

// changeFeed runs a change to the feed that has a name.
func (c *control) changeFeed(req *rpc.Name, change func(*feed.Feed) error) (*rpc.Empty, error) {
	c.defining.Lock()
	defer c.defining.Unlock()
	f, err := c.feeds.Get(req.GetName())
	if err != nil {
		return nil, err
	}
	return &rpc.Empty{}, change(f)
}

func (c *control) FeedDestroy(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return c.changeFeed(req, func(f *feed.Feed) error {
		if f.Shared != "" && c.cfg.Cluster != nil {
			return format.Errorf(syscall.EBUSY, "feed %s is on all servers; destroy it with --all-servers", format.Quote(f.Name))
		}
		return c.destroyFeed(f, callerOf(ctx), "")
	})
}

func (v *Volume) destroyFeed(f *feed.Feed, who format.Caller, reason string) error {
	events := v.feedEvents(format.EventFeedDestroy, f, who)
	events[0].Reason = reason
	return v.redefine(events, func() error { return v.feeds.Destroy(f) }, nil)
}

func (v *Volume) destroyTimedOut(f *feed.Feed, reason string) {
	v.defining.Lock()
	defer v.defining.Unlock()
	if current, _ := v.feeds.Get(f.Name); current != f {
		return
	}
	pending := v.log.Position(f.Consumer).Pending()
	v.store.Notify(fmt.Sprintf("feed %s was destroyed with %d entries unread: %s", format.Quote(f.Name), pending, reason))
	if err := v.destroyFeed(f, format.UnknownCaller(), reason); err != nil {
		slog.Error("cannot destroy a feed", "feed", f.Name, "error", err)
	}
}

func (c *control) FeedResume(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return c.changeFeed(req, func(f *feed.Feed) error {
		if !c.log.Position(f.Consumer).Aborted {
			return nil
		}
		return c.redefine(c.feedEvents(format.EventFeedResume, f, callerOf(ctx)), func() error { return c.log.Resume(f.Consumer) }, nil)
	})
}

func (c *control) FeedRescan(_ context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return c.changeFeed(req, func(f *feed.Feed) error {
		c.settle()
		return c.log.Rescan(f.Consumer)
	})
}

func (v *Volume) describeFeed(f *feed.Feed) *rpc.Feed {
	s := f.Status()
	return &rpc.Feed{
		Name: f.Name, Uuid: f.UUID.String(), Volume: v.cfg.Name, Fileset: f.Set.Name, Path: []byte(v.feedPath(f.Name)),
		Policy: rpc.NewPolicy(f.Policy), Owner: f.Owner, Created: int64(f.Created),
		Aborted: s.Aborted, Rescanning: s.Rescanning, Reader: s.HasReader,
		LastSeq: uint64(s.Last), AckedSeq: uint64(s.Acked), Expired: s.Expired, Gaps: s.Gaps, Oldest: int64(s.Oldest),
		AllServers: f.Shared != "",
	}
}

func (v *Volume) describeFeeds() (feeds []*rpc.Feed) {
	v.settle()
	for _, f := range v.feeds.List() {
		feeds = append(feeds, v.describeFeed(f))
	}
	return feeds
}

func (c *control) FeedGet(ctx context.Context, req *rpc.Name) (*rpc.Feed, error) {
	f, err := c.feedFor(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	c.settle()
	return c.describeFeed(f), nil
}

func (c *control) FeedList(context.Context, *rpc.Empty) (*rpc.Feeds, error) {
	return &rpc.Feeds{Feeds: c.describeFeeds()}, nil
}
