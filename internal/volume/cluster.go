package volume

import (
	"cmp"
	"context"
	"os"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cluster"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
)

// joinCluster follows the start of the capture, as it may make feeds.
func (v *Volume) joinCluster() error {
	if v.cfg.Cluster == nil {
		return nil
	}
	member, err := cluster.Join(cluster.Config{
		Broker: v.cfg.Cluster, UUID: v.id.UUID.String(), Volume: clusterVolume{v}, Store: v.store, Log: v.log, Filesets: v.filesets, Feeds: v.feeds,
	})
	if err != nil {
		return err
	}
	v.member.Store(member)
	v.onStop(member.Leave)
	v.Notes = append(v.Notes, member.Problems()...)
	return nil
}

// clusterVolume is a volume as its cluster changes it.
type clusterVolume struct{ *Volume }

func (v clusterVolume) MakeFileset(name string) error {
	return v.changeFileset(format.UnknownCaller(), format.EventFilesetAdd, func() (*fileset.Change, error) { return v.filesets.PlanNew(name, nil, true) })
}

func (v clusterVolume) DestroyFileset(name string) error {
	return v.destroyFileset(format.UnknownCaller(), name)
}

func (v clusterVolume) MakeFeed(request *feed.Request) error {
	v.defining.Lock()
	defer v.defining.Unlock()
	_, _, err := v.makeFeed(request, format.UnknownCaller())
	return err
}

func (v clusterVolume) DestroyFeed(f *feed.Feed) error {
	v.defining.Lock()
	defer v.defining.Unlock()
	if current, _ := v.feeds.Get(f.Name); current != f {
		return nil
	}
	return v.destroyFeed(f, format.UnknownCaller(), "it was destroyed on all servers")
}

func (v clusterVolume) Describe() *rpc.ServerReport {
	host, _ := os.Hostname() // Then it has none.
	s := &rpc.ServerReport{Name: v.cfg.Name, Host: host, Dir: []byte(v.cfg.Dir), Mode: string(v.cfg.Mode), Epoch: uint64(v.log.Epoch())}
	var feeds []*rpc.Feed
	own := map[*fileset.Set]bool{}
	for _, f := range v.feeds.List() {
		x := v.describeFeed(f)
		backlog := &rpc.ServerReport_Backlog{Feed: f.Name, Pending: x.GetLastSeq() - min(x.GetAckedSeq(), x.GetLastSeq()), Aborted: x.GetAborted()}
		if x.GetOldest() != 0 {
			backlog.Age = max(int64(format.Now())-x.GetOldest(), 0)
		}
		feeds, s.Feeds, own[f.Set] = append(feeds, x), append(s.Feeds, backlog), own[f.Set] || f.Shared == ""
	}
	for _, set := range v.filesets.List() {
		if own[set] || v.undo.Has(set) || v.peers.CheckUnused(set) != nil {
			s.Uses = append(s.Uses, set.Name)
		}
	}
	s.Problems = v.problems(feeds)
	return s
}

// clusterService serves the calls about a cluster.
type clusterService struct {
	rpc.UnimplementedClusterServer
	*Volume
}

// memberFor refuses those who are not root, if what says what they would do to other hosts.
func (s clusterService) memberFor(ctx context.Context, what string) (*cluster.Member, error) {
	member := s.member.Load()
	switch {
	case what != "" && peerOf(ctx).UID != 0:
		return nil, format.Errorf(syscall.EPERM, "volume %s: only root may %s", format.Quote(s.cfg.Name), what)
	case member == nil:
		return nil, format.Errorf(syscall.EDESTADDRREQ, "volume %s is in no cluster; start it with --cluster URL", format.Quote(s.cfg.Name))
	}
	return member, nil
}

func (s clusterService) FeedNew(ctx context.Context, req *rpc.FeedNewRequest) (*rpc.FeedNewReply, error) {
	member, err := s.memberFor(ctx, "make a feed on all servers")
	if err != nil {
		return nil, err
	}
	set, err := s.filesets.Get(req.GetFileset())
	switch {
	case err != nil:
		return nil, err
	case set.Name != req.GetFileset():
		return nil, format.Errorf(syscall.EINVAL, "%s is only this volume's name; %s is the whole of each", format.Quote(req.GetFileset()), format.Global)
	case req.GetOwner() != 0:
		return nil, format.Errorf(syscall.EINVAL, "a feed on all servers has no --owner, or whoever can write to the broker could let any user read it")
	}
	request := &feed.Request{Set: set, SetName: set.Name, Name: cmp.Or(req.GetName(), set.Name), Policy: req.GetPolicy().Value(), IfNotExists: req.GetIfNotExists()}
	if err := cmp.Or(format.CheckName("feed", request.Name), feed.CheckPolicy(request.Policy)); err != nil {
		return nil, err
	}
	existed, err := member.NewFeed(ctx, request, func() error {
		fresh := *request
		fresh.IfNotExists = false
		_, err := s.feeds.Plan(&fresh)
		return cmp.Or(err, s.checkMask(request.Policy.Mask))
	})
	if err != nil {
		return nil, err
	}
	f, err := s.feeds.Get(request.Name)
	if err != nil {
		return nil, err
	}
	return &rpc.FeedNewReply{Feed: s.describeFeed(f), Existed: existed}, nil
}

func (s clusterService) FeedDestroy(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	member, err := s.memberFor(ctx, "destroy a feed on all servers")
	if err != nil {
		return nil, err
	}
	return &rpc.Empty{}, member.DestroyFeed(ctx, req.GetName())
}

func (s clusterService) Servers(ctx context.Context, _ *rpc.Empty) (*rpc.ServerReports, error) {
	member, err := s.memberFor(ctx, "")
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
