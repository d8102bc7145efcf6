package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newReplicaPromoteCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	cmd := &cobra.Command{
		Use:   "promote",
		Short: "Make this replica a writable volume",
		Long: `Make this replica a volume of its own, with the files that it shows now. That
cannot be undone. The master is not told, and need not be reachable; if it comes
back, remove the replica there. The kernel caches nothing of a replica, so mount
it again for full speed.`,
		Example:    "  lfs replica promote --volume /srv/copy",
		SuggestFor: []string{"failover", "detach"},
		Args:       cli.Args(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withReplica(cmd.Context(), env, nil, func(client *llapi.Client, _ string) error {
				return ignoreMissing(ifExists, client.Promote(cmd.Context()))
			})
		},
	}
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if the volume is no replica")
	return cmd
}
