package main

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type permitStatusOptions struct{ queryOptions }

func newPermitStatusCommand(env *cli.Env) *cobra.Command {
	var o permitStatusOptions
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show who holds a permit, until when, and what is unsent",
		Long: `List the replicas that have a permit; with none, the master has it. In a pipe
each has a line, split by tabs: its name, its fileset, the state (held, lapsed,
returning or evicted), the end of the lease, and the unsent files and bytes.

A master knows what is unsent as of the last renewal. A replica knows only of
its own permit.`,
		Example:    "  lfs permit status --json | jq '.[].unsent_bytes'",
		SuggestFor: []string{"list", "show", "getinfo"},
		Args:       cli.Args(),
		RunE:       func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), env) },
	}
	o.addFlags(cmd)
	return cmd
}

type permitJSON struct {
	Holder      string            `json:"holder"`
	Fileset     string            `json:"fileset"`
	State       llapi.PermitState `json:"state"`
	Lease       float64           `json:"lease"` // seconds
	Until       string            `json:"until"`
	UnsentFiles uint64            `json:"unsent_files"`
	UnsentBytes uint64            `json:"unsent_bytes"`
}

func newPermitJSON(r llapi.ReplicaInfo) permitJSON {
	p := r.Permit
	return permitJSON{
		Holder: r.Name, Fileset: r.Fileset, State: p.State, Lease: p.Lease.Seconds(), Until: timeJSON(p.Until),
		UnsentFiles: p.UnsentFiles, UnsentBytes: p.UnsentBytes,
	}
}

func (o *permitStatusOptions) run(ctx context.Context, env *cli.Env) error {
	return withReplica(ctx, env, nil, func(client *llapi.Client, _ string) error {
		list, err := client.Replicas(ctx)
		if err != nil {
			return err
		}
		for _, r := range list {
			if r.SetAside != "" {
				defer env.Notef("work that could not be reintegrated was last set aside in %s", format.Quote(r.SetAside))
			}
		}
		list = slices.DeleteFunc(list, func(r llapi.ReplicaInfo) bool { return r.Permit == nil })
		if o.json {
			return cli.PrintJSON(env.Stdout, convertAll(list, newPermitJSON))
		}
		table := cli.Table{Columns: []cli.Column{
			{Title: "HOLDER", Shrinks: true}, {Title: "FILESET", Shrinks: true}, {Title: "STATE"}, {Title: "UNTIL"},
			{Title: "UNSENT FILES", Right: true}, {Title: "BYTES", Right: true},
		}}
		for _, r := range list {
			p := r.Permit
			until := cli.Age(p.Until)
			if !p.Until.IsZero() {
				until.Human = p.Until.Local().Format(time.DateTime)
			}
			table.Add(cli.Text(r.Name), cli.Text(r.Fileset), cli.Text(string(p.State)), until,
				cli.Count(p.UnsentFiles), cli.Bytes(p.UnsentBytes))
		}
		return printList(env, &table, "no replica that this volume knows of holds a permit")
	})
}
