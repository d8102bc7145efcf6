package llapi

import (
	"cmp"
	"context"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// FeedOptions configure a new feed.
type FeedOptions struct {
	// Name is by default the fileset's, with _01, _02 and so on if that is taken.
	Name string
	// Policy must have a mask; format.MaskFile selects every file event.
	Policy format.Policy
	// Owner is the uid that, beside root, may read the feed.
	Owner uint32
	// IfNotExists returns the fileset's feed of that name as it is, if there is one.
	IfNotExists bool
	// AllServers makes it on every volume of the cluster. It then has no Owner, and its
	// name is not numbered.
	AllServers bool
}

// FeedInfo describes a feed.
type FeedInfo struct {
	Name       string
	UUID       string // differs from that of any other feed, even of this name
	Volume     string
	Fileset    string
	Path       string // the feed file; empty if the server cannot offer one
	Policy     format.Policy
	Owner      uint32
	Created    time.Time
	Aborted    bool // it stopped recording; see FeedResume
	Rescanning bool // it is between a gap and its gap_end
	HasReader  bool
	LastSeq    format.Seq
	AckedSeq   format.Seq
	Expired    uint64    // entries that the entry timeout cancelled
	Gaps       uint64    // spans in which changes went unseen
	Oldest     time.Time // of the oldest pending entry; zero if there is none
	AllServers bool
	Existed    bool // FeedNew found the feed instead of creating it
}

// Pending returns the number of entries that await acknowledgement.
func (f FeedInfo) Pending() uint64 { return uint64(f.LastSeq - min(f.AckedSeq, f.LastSeq)) }

// State returns "active" or "aborted".
func (f FeedInfo) State() string {
	if f.Aborted {
		return "aborted"
	}
	return "active"
}

// FeedNew creates a feed of what happens in a fileset from now on. The fileset
// format.Global, or the volume's name, stands for every file.
func (c *Client) FeedNew(ctx context.Context, fileset string, opts FeedOptions) (FeedInfo, error) {
	if err := cmp.Or(checkSendable("fileset", fileset), checkSendable("feed", opts.Name)); err != nil {
		return FeedInfo{}, err
	}
	call := c.control.FeedNew
	if opts.AllServers {
		call = c.cluster().FeedNew
	}
	reply, err := call(ctx, &rpc.FeedNewRequest{
		Fileset: fileset, Name: opts.Name, Policy: rpc.NewPolicy(opts.Policy),
		Owner: opts.Owner, IfNotExists: opts.IfNotExists,
	})
	if err != nil {
		return FeedInfo{}, c.translate(err)
	}
	info := feedInfo(reply.GetFeed())
	info.Existed = reply.GetExisted()
	return info, nil
}

// FeedDestroy removes a feed with its pending entries. Its reader gets io.EOF.
func (c *Client) FeedDestroy(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "feed", name, c.control.FeedDestroy)
	return err
}

// FeedResume makes an aborted feed record again, starting with a gap and a rescan.
func (c *Client) FeedResume(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "feed", name, c.control.FeedResume)
	return err
}

// FeedRescan makes a feed report every file of its fileset, between a gap and a
// gap_end. It returns once the gap is recorded, while the scan goes on.
func (c *Client) FeedRescan(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "feed", name, c.control.FeedRescan)
	return err
}

// FeedInfo describes a feed.
func (c *Client) FeedInfo(ctx context.Context, name string) (FeedInfo, error) {
	reply, err := callNamed(ctx, c, "feed", name, c.control.FeedGet)
	if err != nil {
		return FeedInfo{}, err
	}
	return feedInfo(reply), nil
}

// Feeds describes every feed.
func (c *Client) Feeds(ctx context.Context) ([]FeedInfo, error) {
	reply, err := c.control.FeedList(ctx, &rpc.Empty{})
	if err != nil {
		return nil, c.translate(err)
	}
	return convertAll(reply.GetFeeds(), feedInfo), nil
}

func feedInfo(x *rpc.Feed) FeedInfo {
	return FeedInfo{
		Name: x.GetName(), UUID: x.GetUuid(), Volume: x.GetVolume(), Fileset: x.GetFileset(), Path: string(x.GetPath()),
		Policy: x.GetPolicy().Value(), Owner: x.GetOwner(), Created: timeOf(x.GetCreated()),
		Aborted: x.GetAborted(), Rescanning: x.GetRescanning(), HasReader: x.GetReader(),
		LastSeq: format.Seq(x.GetLastSeq()), AckedSeq: format.Seq(x.GetAckedSeq()),
		Expired: x.GetExpired(), Gaps: x.GetGaps(), Oldest: timeOf(x.GetOldest()), AllServers: x.GetAllServers(),
	}
}
