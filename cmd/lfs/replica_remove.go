package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newReplicaRemoveCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Revoke a replica",
		Long: `On the master, cut a replica off for good, or withdraw its token. The replica
keeps its files, and can be promoted or join with a new token.`,
		Example:    "  lfs replica remove backup --if-exists",
		SuggestFor: []string{"destroy", "delete", "rm", "revoke"},
		Args:       cli.Args("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withReplica(cmd.Context(), env, args, func(client *llapi.Client, name string) error {
				return ignoreMissing(ifExists, client.ReplicaRemove(cmd.Context(), name))
			})
		},
	}
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if there is no such replica")
	return cmd
}
