package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newFeedCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "feed",
		Short: "Record what happens in a fileset, for one reader",
		Long: `A feed keeps the events of a fileset until its reader acknowledges them, through
restarts and crashes. Read one with feedcat, or from DIR/.lustre/feed/NAME.
Where a command takes a feed's name, that file's path will do too.`,
		Example: `  lfs feed new projects --mask create,delete --abort-size 0
  lfs feed list`,
	},
		newFeedNewCommand(env),
		newFeedDestroyCommand(env),
		newFeedGetinfoCommand(env),
		newFeedListCommand(env),
		newFeedResumeCommand(env),
		newFeedRescanCommand(env),
		newFeedRunCommand(env),
		newFeedAsideCommand(env),
	)
}

// changeFeed makes a call that takes only a feed's name.
func changeFeed(
	ctx context.Context, env *cli.Env, change func(*llapi.Client, context.Context, string) error, feed string,
) error {
	client, name, err := env.ConnectFeed(feed)
	if err != nil {
		return err
	}
	defer client.Close()
	return cli.SuggestFeed(ctx, client, name, change(client, ctx, name))
}

func feedState(f llapi.FeedInfo) cli.Cell {
	if f.Aborted {
		return cli.Text(f.State()).Styled(cli.Bad)
	}
	return cli.Text(f.State()).Styled(cli.Good)
}

type feedJSON struct {
	Name    string `json:"name"`
	UUID    string `json:"uuid"`
	Volume  string `json:"volume"`
	Fileset string `json:"fileset"`
	pathJSON
	State      string `json:"state"`
	Rescanning bool   `json:"rescanning"`
	Reader     bool   `json:"reader"`
	Pending    uint64 `json:"pending"`
	Oldest     string `json:"oldest,omitempty"`
	LastSeq    uint64 `json:"last_seq"`
	AckedSeq   uint64 `json:"acked_seq"`
	Expired    uint64 `json:"expired"`
	Gaps       uint64 `json:"gaps"`
	Owner      uint32 `json:"owner"`
	Created    string `json:"created,omitempty"`
	AllServers bool   `json:"all_servers,omitempty"`

	Mask          string   `json:"mask"`
	EntryTimeout  float64  `json:"entry_timeout"` // seconds
	AbortTimeout  float64  `json:"abort_timeout"` // seconds
	AbortSize     uint64   `json:"abort_size"`
	RateLimit     bool     `json:"ratelimit"`
	Users         []uint32 `json:"users"`
	Exclude       []string `json:"exclude"`
	ExcludeBase64 [][]byte `json:"exclude_base64,omitempty"`
}

func newFeedJSON(f llapi.FeedInfo) feedJSON {
	p := f.Policy
	j := feedJSON{
		Name: f.Name, UUID: f.UUID, Volume: f.Volume, Fileset: f.Fileset, pathJSON: newPathJSON(f.Path),
		State: f.State(), Rescanning: f.Rescanning, Reader: f.HasReader, Pending: f.Pending(), Oldest: timeJSON(f.Oldest),
		LastSeq: uint64(f.LastSeq), AckedSeq: uint64(f.AckedSeq), Expired: f.Expired, Gaps: f.Gaps,
		Owner: f.Owner, Created: timeJSON(f.Created), AllServers: f.AllServers,
		Mask: p.Mask.String(), EntryTimeout: p.EntryTimeout.Seconds(), AbortTimeout: p.AbortTimeout.Seconds(),
		AbortSize: p.AbortSize, RateLimit: p.RateLimit, Users: orEmpty(p.Users), Exclude: orEmpty(p.Exclude),
	}
	if slices.ContainsFunc(p.Exclude, func(glob string) bool { return cli.ExactBytes(glob) != nil }) {
		j.ExcludeBase64 = convertAll(p.Exclude, func(glob string) []byte { return []byte(glob) })
	}
	return j
}
