package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type feedGetinfoOptions struct{ queryOptions }

func newFeedGetinfoCommand(env *cli.Env) *cobra.Command {
	var o feedGetinfoOptions
	cmd := &cobra.Command{
		Use:        "getinfo NAME",
		Short:      "Describe a feed",
		Long:       "Describe a feed: its state, its backlog, what it has lost, and its policy.",
		Example:    "  lfs feed getinfo projects --json | jq .pending",
		SuggestFor: []string{"info", "show", "status"},
		Args:       cli.Args("NAME"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	o.addFlags(cmd)
	return cmd
}

func (o *feedGetinfoOptions) run(ctx context.Context, env *cli.Env, feed string) error {
	client, name, err := env.ConnectFeed(feed)
	if err != nil {
		return err
	}
	defer client.Close()
	info, err := client.FeedInfo(ctx, name)
	if err != nil {
		return cli.SuggestFeed(ctx, client, name, err)
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, newFeedJSON(info))
	}
	return cli.PrintFields(env.Stdout, feedFields(info))
}

func feedFields(f llapi.FeedInfo) []cli.Field {
	p := f.Policy
	users := cli.UserNames{}
	abortSize := cli.Count(p.AbortSize)
	if p.AbortSize == 0 {
		abortSize.Human = "off"
	}
	fields := []cli.Field{
		{Key: "name", Value: cli.Text(f.Name)},
		{Key: "volume", Value: cli.Text(f.Volume)},
		{Key: "fileset", Value: cli.Text(f.Fileset)},
		{Key: "path", Value: cli.Text(f.Path)},
		{Key: "owner", Value: cli.Text(users.Name(f.Owner))},
		{Key: "created", Value: cli.Age(f.Created)},
		{Key: "state", Value: feedState(f)},
		{Key: "rescanning", Value: cli.YesNo(f.Rescanning)},
		{Key: "reader", Value: cli.YesNo(f.HasReader)},
		{Key: "pending", Value: cli.Count(f.Pending())},
		{Key: "oldest", Value: cli.Age(f.Oldest)},
		{Key: "last_seq", Value: cli.Count(uint64(f.LastSeq))},
		{Key: "acked_seq", Value: cli.Count(uint64(f.AckedSeq))},
		{Key: "expired", Value: lossCell(f.Expired)},
		{Key: "gaps", Value: lossCell(f.Gaps)},
		{Key: "mask", Value: cli.Text(p.Mask.String())},
		{Key: "entry_timeout", Value: timeoutCell(p.EntryTimeout)},
		{Key: "abort_timeout", Value: timeoutCell(p.AbortTimeout)},
		{Key: "abort_size", Value: abortSize},
		{Key: "ratelimit", Value: cli.YesNo(p.RateLimit)},
		{Key: "users", Value: cli.List(convertAll(p.Users, users.Name))},
		{Key: "exclude", Value: cli.List(p.Exclude)},
	}
	if f.AllServers {
		fields = append(fields, cli.Field{Key: "all_servers", Value: cli.YesNo(true)})
	}
	return fields
}
