package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type replicaGetinfoOptions struct{ queryOptions }

func newReplicaGetinfoCommand(env *cli.Env) *cobra.Command {
	var o replicaGetinfoOptions
	cmd := &cobra.Command{
		Use:   "getinfo [NAME]",
		Short: "Describe a replica",
		Long: `Describe a replica: its state, its terms, and its three cursors. next_to_send
and confirmed are places in this volume's log, and next_to_expect in the
other's.`,
		Example:    "  lfs replica getinfo backup --json | jq .confirmed.epoch",
		SuggestFor: []string{"info", "show"},
		Args:       cli.Args("[NAME]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	o.addFlags(cmd)
	return cmd
}

func (o *replicaGetinfoOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	return withReplica(ctx, env, args, func(client *llapi.Client, name string) error {
		info, err := client.ReplicaInfo(ctx, name)
		if err != nil {
			return err
		}
		if o.json {
			return cli.PrintJSON(env.Stdout, newReplicaJSON(info))
		}
		return cli.PrintFields(env.Stdout, replicaFields(info))
	})
}

func replicaFields(r llapi.ReplicaInfo) []cli.Field {
	peer := "address"
	if r.Self {
		peer = "master"
	}
	fields := []cli.Field{
		{Key: "name", Value: cli.Text(r.Name)},
		{Key: "fileset", Value: cli.Text(r.Fileset)},
		{Key: "state", Value: replicaState(r)},
		{Key: peer, Value: cli.Text(r.Address)},
		{Key: "contact", Value: cli.Age(r.Contact)},
		{Key: "generation", Value: cli.Count(r.Generation)},
		{Key: "next_to_send", Value: positionCell(r.NextToSend)},
		{Key: "confirmed", Value: positionCell(r.Confirmed)},
		{Key: "next_to_expect", Value: positionCell(r.NextToExpect)},
		{Key: "behind_since", Value: cli.Age(r.BehindSince)},
		{Key: "batches", Value: cli.Count(r.Batches)},
		{Key: "sent", Value: cli.Bytes(r.Sent)},
		{Key: "received", Value: cli.Bytes(r.Received)},
		{Key: "interval", Value: timeoutCell(r.Interval)},
		{Key: "max_lag", Value: timeoutCell(r.MaxLag)},
		{Key: "writable", Value: cli.YesNo(r.Writable)},
	}
	if r.Files > 0 {
		fields = append(fields, cli.Field{Key: "progress", Value: cli.Text(describeProgress(r))})
	}
	if r.Permit != nil {
		fields = append(fields, cli.Field{Key: "permit", Value: cli.Text(string(r.Permit.State))})
	}
	if r.SetAside != "" {
		fields = append(fields, cli.Field{Key: "set_aside", Value: cli.Text(r.SetAside).Styled(cli.Warning)})
	}
	if r.Problem != "" {
		fields = append(fields, cli.Field{Key: "problem", Value: cli.Text(r.Problem).Styled(cli.Bad)})
	}
	return fields
}

func positionCell(p llapi.Position) cli.Cell {
	if p == (llapi.Position{}) {
		return cli.Text("")
	}
	return cli.Text(fmt.Sprintf("epoch %d, record %s", p.Epoch, addressText(p)))
}
