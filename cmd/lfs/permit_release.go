package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newPermitReleaseCommand(env *cli.Env) *cobra.Command {
	var ifExists, setAside bool
	cmd := &cobra.Command{
		Use:   "release",
		Short: "Send this replica's work, and hand the permit back",
		Long: `Refuse further writes, send all that is unsent, and hand the permit back. With
the master unreachable nothing changes. The exit status is 117 if the work had
to be set aside.

If the master cannot store the work, take the permit again and change what is in
the way, or give --set-aside.`,
		Example:    "  lfs permit release",
		SuggestFor: []string{"return", "unlock", "drop"},
		Args:       cli.Args(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withReplica(cmd.Context(), env, nil, func(client *llapi.Client, _ string) error {
				if setAside {
					return ignoreMissing(ifExists, abandon(cmd.Context(), env, client))
				}
				defer showReplicaProgress(cmd.Context(), env, client, "", "sending")()
				return ignoreMissing(ifExists, client.PermitRelease(cmd.Context()))
			})
		},
	}
	cmd.Flags().BoolVar(&setAside, "set-aside", false, "copy the unsent work to DIR.aside, and do not send it")
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if it holds no permit")
	return cmd
}

func abandon(ctx context.Context, env *cli.Env, client *llapi.Client) error {
	before, _ := client.ReplicaInfo(ctx, "") // If this fails, so does the next call.
	done := cli.Progress(env.Stderr, "setting the work aside")
	err := client.PermitAbandon(ctx)
	done()
	if err != nil {
		return err
	}
	after, err := client.ReplicaInfo(ctx, "")
	if err == nil && after.SetAside != before.SetAside {
		env.Notef("the unsent work is in %s", format.Quote(after.SetAside))
	}
	return err
}
