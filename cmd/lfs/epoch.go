package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func newEpochCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "epoch",
		Short: "Name moments to roll back to",
		Long: `An epoch is a run of changes, and a rollback goes back to the end of one. A mark
ends the epoch at once and names it. It takes no space, and does not keep undo
beyond its limits.`,
		Example: `  lfs epoch mark before-upgrade
  lfs rollback --to before-upgrade`,
	}, newEpochMarkCommand(env), newEpochUnmarkCommand(env), newEpochListCommand(env))
}
