package llapi

import (
	"context"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Server is a volume of a cluster, as it last described itself.
type Server struct {
	UUID, Name, Host, Dir string
	Mode                  string
	State                 string        // "up", "stopped", or "silent" if it has not been heard of lately
	Silence               time.Duration // since it was last heard of
	Epoch                 format.Epoch
	Feeds                 []Backlog
	Problems              []string
}

// Backlog is what waits in one feed.
type Backlog struct {
	Feed    string
	Pending uint64
	Age     time.Duration // of the oldest entry
	Aborted bool
}

func (c *Client) cluster() rpc.ClusterClient { return rpc.NewClusterClient(c.conn) }

// Servers describes the volumes of this one's cluster. It gives EDESTADDRREQ if that is in
// none, and ENOTCONN if the broker is away.
func (c *Client) Servers(ctx context.Context) ([]Server, error) {
	reply, err := c.cluster().Servers(ctx, &rpc.Empty{})
	return convertAll(reply.GetServers(), serverOf), c.translate(err)
}

func serverOf(x *rpc.ServerReport) Server {
	return Server{
		UUID: x.GetUuid(), Name: x.GetName(), Host: x.GetHost(), Dir: string(x.GetDir()), Mode: x.GetMode(),
		State: x.GetState(), Silence: time.Duration(x.GetSilence()), Epoch: format.Epoch(x.GetEpoch()),
		Feeds: convertAll(x.GetFeeds(), backlogOf), Problems: x.GetProblems(),
	}
}

func backlogOf(x *rpc.ServerReport_Backlog) Backlog {
	return Backlog{Feed: x.GetFeed(), Pending: x.GetPending(), Age: time.Duration(x.GetAge()), Aborted: x.GetAborted()}
}

// ServerForget takes a volume that is not up off the cluster's list, so that the filesets
// which it used can be destroyed. It goes by its UUID, its name, or HOST/NAME.
func (c *Client) ServerForget(ctx context.Context, volume string) error {
	_, err := callNamed(ctx, c, "volume", volume, c.cluster().Forget)
	return err
}

// FeedDestroyEverywhere removes a feed that was made with AllServers from every volume.
func (c *Client) FeedDestroyEverywhere(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "feed", name, c.cluster().FeedDestroy)
	return err
}
