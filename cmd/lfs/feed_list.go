package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type feedListOptions struct{ queryOptions }

func newFeedListCommand(env *cli.Env) *cobra.Command {
	var o feedListOptions
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the feeds and their backlogs",
		Long: `List the volume's feeds. In a pipe each has a line, split by tabs: its name,
fileset and state, whether it has a reader, the number of entries that wait, the
time of the oldest, and the numbers of expired entries and of gaps.`,
		Example:    "  lfs feed list",
		SuggestFor: []string{"ls"},
		Args:       cli.Args(),
		RunE:       func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), env) },
	}
	o.addFlags(cmd)
	return cmd
}

func (o *feedListOptions) run(ctx context.Context, env *cli.Env) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	feeds, err := client.Feeds(ctx)
	if err != nil {
		return err
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(feeds, newFeedJSON))
	}
	return printList(env, feedTable(feeds), "no feeds yet; create one with 'lfs feed new FILESET'")
}

func feedTable(feeds []llapi.FeedInfo) *cli.Table {
	table := &cli.Table{Columns: []cli.Column{
		{Title: "FEED", Shrinks: true}, {Title: "FILESET", Shrinks: true}, {Title: "STATE"}, {Title: "READER"},
		{Title: "PENDING", Right: true}, {Title: "LAG", Right: true},
		{Title: "EXPIRED", Right: true}, {Title: "GAPS", Right: true},
	}}
	for _, f := range feeds {
		lag := cli.Age(f.Oldest)
		lag.Human = strings.TrimSuffix(lag.Human, " ago")
		table.Add(cli.Text(f.Name), cli.Text(f.Fileset), feedState(f), cli.YesNo(f.HasReader),
			cli.Count(f.Pending()), lag, lossCell(f.Expired), lossCell(f.Gaps))
	}
	return table
}
