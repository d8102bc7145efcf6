package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func newPermitCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "permit",
		Short: "Write on a replica, even offline",
		Long: `The permit is the right to write a replicated fileset. The master has it, unless
a replica that was added with --writable has taken it. That replica then sends
its changes to the master, where the fileset is read-only meanwhile.`,
		Example: `  lfs permit take --for 8h
  lfs permit status
  lfs permit release`,
	}, newPermitTakeCommand(env), newPermitReleaseCommand(env), newPermitRevokeCommand(env), newPermitStatusCommand(env))
}
