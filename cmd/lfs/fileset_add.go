package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newFilesetAddCommand(env *cli.Env) *cobra.Command {
	var o pathOptions
	cmd := &cobra.Command{
		Use:   "add NAME PATH...",
		Short: "Add files and directory trees to a fileset",
		Long: `Add files to a fileset, and directories with all that is or will be below them.

` + pathListHelp,
		Example: `  lfs fileset add audit /srv/data/payroll /srv/data/keys.txt
  find /srv/data -name '*.key' -print0 | lfs fileset add audit -0 --from -`,
		Args: o.requireSome,
		RunE: func(cmd *cobra.Command, args []string) error {
			return o.apply(cmd.Context(), env, (*llapi.Client).FilesetAdd, args[0], args[1:])
		},
	}
	o.addFlags(cmd)
	return cmd
}
