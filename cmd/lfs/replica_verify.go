package main

import (
	"context"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type replicaVerifyOptions struct {
	queryOptions
	repair bool
}

func newReplicaVerifyCommand(env *cli.Env) *cobra.Command {
	var o replicaVerifyOptions
	cmd := &cobra.Command{
		Use:   "verify [NAME]",
		Short: "Compare a replica with its master",
		Long: `Bring a replica up to date, and compare all its names, contents and attributes
but atimes with the master's at that epoch. Both sides read every file, and the
master may be in use meanwhile.

The first thousand differences are listed, as what --repair does about them.
The exit status is 117 if there are any, unless they were repaired.`,
		Example: `  lfs replica verify backup
  lfs replica verify backup --repair`,
		SuggestFor: []string{"check", "compare", "resync"},
		Args:       cli.Args("[NAME]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	cmd.Flags().BoolVar(&o.repair, "repair", false, "make the replica match")
	o.addFlags(cmd)
	return cmd
}

type verdictJSON struct {
	Epoch       format.Epoch     `json:"epoch"`
	Files       uint64           `json:"files"`
	Count       uint64           `json:"count"`
	Repaired    bool             `json:"repaired"`
	Differences []differenceJSON `json:"differences"`
}

func (o *replicaVerifyOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	return withReplica(ctx, env, args, func(client *llapi.Client, name string) error {
		done := showReplicaProgress(ctx, env, client, name, "comparing")
		v, err := client.ReplicaVerify(ctx, name, o.repair)
		done()
		if err != nil {
			return err
		}
		if err := o.print(env, v); err != nil {
			return err
		}
		switch count := cli.FormatCount(v.Count); {
		case v.Count == 0 && !o.json:
			env.Notef("all %s files match, at epoch %d", cli.FormatCount(v.Files), v.Epoch)
		case v.Count > 0 && o.repair:
			env.Notef("differences repaired: %s", count)
		case v.Count > 0:
			return format.Errorf(syscall.EUCLEAN, "differences from the master: %s; --repair mends them", count)
		}
		return nil
	})
}

func (o *replicaVerifyOptions) print(env *cli.Env, v llapi.Verdict) error {
	if !o.json {
		return printDifferences(env, v.Differences)
	}
	return cli.PrintJSON(env.Stdout, verdictJSON{
		Epoch: v.Epoch, Files: v.Files, Count: v.Count, Repaired: o.repair,
		Differences: convertAll(v.Differences, newDifferenceJSON),
	})
}
