package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newFilesetRemoveCommand(env *cli.Env) *cobra.Command {
	var o pathOptions
	cmd := &cobra.Command{
		Use:   "remove NAME PATH...",
		Short: "Take files and directory trees out of a fileset",
		Long: `Take paths out of a fileset; the files themselves stay. A path below an added
directory is pruned from it, and something further down can be added again.

` + pathListHelp,
		Example:    "  lfs fileset remove projects /srv/data/projects/scratch",
		SuggestFor: []string{"rm", "prune"},
		Args:       o.requireSome,
		RunE: func(cmd *cobra.Command, args []string) error {
			return o.apply(cmd.Context(), env, (*llapi.Client).FilesetRemove, args[0], args[1:])
		},
	}
	o.addFlags(cmd)
	return cmd
}
