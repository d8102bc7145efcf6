package control

import (
	"cmp"
	"context"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cluster"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// clusterService serves the calls about a cluster.
type clusterService struct {
	rpc.UnimplementedClusterServer
	volume *volume.Volume
}

func (s clusterService) member() (*cluster.Member, error) {
	member := s.volume.Member()
	if member == nil {
		return nil, format.Errorf(syscall.EDESTADDRREQ, "volume %s is in no cluster; start it with --cluster URL",
			format.Quote(s.volume.Config.Name))
	}
	return member, nil
}

// memberFor is member for a call that does something to other hosts, and so takes root.
func (s clusterService) memberFor(ctx context.Context, what string) (*cluster.Member, error) {
	if err := needRoot(ctx, s.volume, what); err != nil {
		return nil, err
	}
	return s.member()
}

func (s clusterService) FeedNew(ctx context.Context, req *rpc.FeedNewRequest) (*rpc.FeedNewReply, error) {
	member, err := s.memberFor(ctx, "make a feed on all servers")
	if err != nil {
		return nil, err
	}
	request, err := s.sharedRequest(req)
	if err != nil {
		return nil, err
	}
	feeds := s.volume.Parts.Feeds
	checkHere := func() error {
		fresh := *request
		fresh.IfNotExists = false
		_, err := feeds.Plan(&fresh)
		return cmp.Or(err, s.volume.Abilities.CheckMask(request.Policy.Mask))
	}
	existed, err := member.NewFeed(ctx, request, checkHere)
	if err != nil {
		return nil, err
	}
	f, err := feeds.Get(request.Name)
	if err != nil {
		return nil, err
	}
	return &rpc.FeedNewReply{Feed: s.volume.Status.Feed(f), Existed: existed}, nil
}

// sharedRequest refuses a feed that would not mean the same on every server.
func (s clusterService) sharedRequest(req *rpc.FeedNewRequest) (*feed.Request, error) {
	set, err := s.volume.Parts.Filesets.Get(req.GetFileset())
	if err != nil {
		return nil, err
	}
	if set.Name != req.GetFileset() {
		return nil, format.Errorf(syscall.EINVAL, "%s is only this volume's name; %s is the whole of each",
			format.Quote(req.GetFileset()), format.Global)
	}
	if req.GetOwner() != 0 {
		return nil, format.Errorf(syscall.EINVAL,
			"a feed on all servers has no --owner, or whoever can write to the broker could let any user read it")
	}
	request := &feed.Request{
		Set:         set,
		SetName:     set.Name,
		Name:        cmp.Or(req.GetName(), set.Name),
		Policy:      req.GetPolicy().Value(),
		IfNotExists: req.GetIfNotExists(),
	}
	return request, cmp.Or(format.CheckName("feed", request.Name), feed.CheckPolicy(request.Policy))
}

func (s clusterService) FeedDestroy(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	member, err := s.memberFor(ctx, "destroy a feed on all servers")
	if err != nil {
		return nil, err
	}
	return &rpc.Empty{}, member.DestroyFeed(ctx, req.GetName())
}

func (s clusterService) Servers(ctx context.Context, _ *rpc.Empty) (*rpc.ServerReports, error) {
	member, err := s.member()
	if err != nil {
		return nil, err
	}
	servers, err := member.Servers(ctx)
	return &rpc.ServerReports{Servers: servers}, err
}

func (s clusterService) Forget(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	member, err := s.memberFor(ctx, "make the cluster forget a volume")
	if err != nil {
		return nil, err
	}
	return &rpc.Empty{}, member.Forget(ctx, req.GetName())
}
