package volume

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cluster"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume/define"
)

// joinCluster follows the start of the capture, as it may make feeds.
func (v *Volume) joinCluster() error {
	if v.Config.Cluster == nil {
		return nil
	}
	p := &v.Parts
	member, err := cluster.Join(cluster.Config{
		Broker:   v.Config.Cluster,
		UUID:     p.ID.UUID.String(),
		Volume:   clusterVolume{definitions: v.Definitions, status: v.Status},
		Store:    p.Store,
		Log:      p.Log,
		Filesets: p.Filesets,
		Feeds:    p.Feeds,
	})
	if err != nil {
		return err
	}
	v.member.Store(member)
	v.life.onStop(member.Leave)
	v.Notes = append(v.Notes, member.Problems()...)
	return nil
}

// clusterVolume is a volume as its cluster sees and changes it.
type clusterVolume struct {
	definitions *define.Service
	status      Status
}

func (c clusterVolume) MakeFileset(name string) error {
	return c.definitions.NewFileset(format.UnknownCaller(), name, nil, true)
}

func (c clusterVolume) DestroyFileset(name string) error {
	return c.definitions.DestroyFileset(format.UnknownCaller(), name)
}

func (c clusterVolume) MakeFeed(request *feed.Request) error {
	_, _, err := c.definitions.NewFeed(format.UnknownCaller(), request)
	return err
}

func (c clusterVolume) DestroyFeed(f *feed.Feed) error { return c.definitions.DestroyShared(f) }

func (c clusterVolume) Describe() *rpc.ServerReport { return c.status.forCluster() }
