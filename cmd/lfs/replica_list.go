package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type replicaListOptions struct{ queryOptions }

func newReplicaListCommand(env *cli.Env) *cobra.Command {
	var o replicaListOptions
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the replicas",
		Long: `List the volume's replicas, and the volume itself if it is one. In a pipe each
has a line, split by tabs: its name, fileset and state, the time of the oldest
change that it lacks, and the address of the other side.`,
		Example:    "  lfs replica list --json",
		SuggestFor: []string{"ls", "status"},
		Args:       cli.Args(),
		RunE:       func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), env) },
	}
	o.addFlags(cmd)
	return cmd
}

func (o *replicaListOptions) run(ctx context.Context, env *cli.Env) error {
	return withReplica(ctx, env, nil, func(client *llapi.Client, _ string) error {
		list, err := client.Replicas(ctx)
		if err != nil {
			return err
		}
		if o.json {
			return cli.PrintJSON(env.Stdout, convertAll(list, newReplicaJSON))
		}
		table := cli.Table{Columns: []cli.Column{
			{Title: "REPLICA", Shrinks: true}, {Title: "FILESET", Shrinks: true}, {Title: "STATE"},
			{Title: "BEHIND SINCE"}, {Title: "PEER", Shrinks: true},
		}}
		for _, r := range list {
			table.Add(cli.Text(r.Name), cli.Text(r.Fileset), replicaState(r), cli.Age(r.BehindSince), cli.Text(r.Address))
		}
		return printList(env, &table, "no replicas; invite one with 'lfs replica add NAME --fileset FILESET'")
	})
}
