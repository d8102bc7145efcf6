package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newPermitRevokeCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	cmd := &cobra.Command{
		Use:   "revoke [REPLICA]",
		Short: "Take the permit back from a replica",
		Long: `On the master, make a fileset writable again. A holder that is connected gets
five seconds to send its work. Any other is evicted, and may go on writing until
its lease ends. When it returns, its work is taken in if none of the same files
have changed here, and is otherwise set aside in DIR.aside on its own host.`,
		Example:    "  lfs permit revoke laptop",
		SuggestFor: []string{"evict", "break"},
		Args:       cli.Args("[REPLICA]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withReplica(cmd.Context(), env, args, func(client *llapi.Client, name string) error {
				defer cli.Progress(env.Stderr, "waiting for the holder")()
				return ignoreMissing(ifExists, client.PermitRevoke(cmd.Context(), name))
			})
		},
	}
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if it holds no permit")
	return cmd
}
