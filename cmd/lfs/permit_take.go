package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newPermitTakeCommand(env *cli.Env) *cobra.Command {
	var lease time.Duration
	cmd := &cobra.Command{
		Use:   "take",
		Short: "Make this replica the fileset's only writer",
		Long: `Catch up, and take the permit. It is a lease that is renewed while the master
can be reached, so --for is how long the replica can work offline, less a tenth.
Should the replica vanish, it is also how long the master refuses writes, unless
the permit is revoked. Taking it again sets a new lease.`,
		Example: `  lfs permit take
  lfs permit take --for 3d`,
		SuggestFor: []string{"acquire", "get", "lock", "renew"},
		Args:       cli.Args(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withReplica(cmd.Context(), env, nil, func(client *llapi.Client, _ string) error {
				defer showReplicaProgress(cmd.Context(), env, client, "", "catching up")()
				return client.PermitTake(cmd.Context(), lease)
			})
		},
	}
	cmd.Flags().Var(cli.Duration(&lease), "for", "ask for a lease this long, up to 30d (default: 30s)")
	return cmd
}
