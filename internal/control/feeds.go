package control

import (
	"context"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
)

func (s *controlService) FeedNew(ctx context.Context, req *rpc.FeedNewRequest) (*rpc.FeedNewReply, error) {
	f, existed, err := s.volume.Definitions.NewFeed(callerOf(ctx), &feed.Request{
		SetName:     req.GetFileset(),
		Name:        req.GetName(),
		Policy:      req.GetPolicy().Value(),
		Owner:       req.GetOwner(),
		IfNotExists: req.GetIfNotExists(),
	})
	if err != nil {
		return nil, err
	}
	return &rpc.FeedNewReply{Feed: s.volume.Status.Feed(f), Existed: existed}, nil
}

func (s *controlService) FeedDestroy(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	checkNotShared := func(f *feed.Feed) error {
		if f.Shared != "" && s.volume.Config.Cluster != nil {
			return format.Errorf(syscall.EBUSY, "feed %s is on all servers; destroy it with --all-servers", format.Quote(f.Name))
		}
		return nil
	}
	return &rpc.Empty{}, s.volume.Definitions.DestroyFeed(callerOf(ctx), req.GetName(), checkNotShared)
}

func (s *controlService) FeedResume(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.volume.Definitions.ResumeFeed(callerOf(ctx), req.GetName())
}

func (s *controlService) FeedRescan(_ context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.volume.Definitions.WithFeed(req.GetName(), func(f *feed.Feed) error {
		s.volume.Barrier()
		return s.volume.Parts.Log.Rescan(f.Consumer)
	})
}

func (s *controlService) FeedGet(ctx context.Context, req *rpc.Name) (*rpc.Feed, error) {
	f, err := s.guard.feedFor(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	s.volume.Barrier()
	return s.volume.Status.Feed(f), nil
}

func (s *controlService) FeedList(context.Context, *rpc.Empty) (*rpc.Feeds, error) {
	return &rpc.Feeds{Feeds: s.volume.Status.Feeds()}, nil
}
