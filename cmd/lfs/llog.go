package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func newLlogCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "llog",
		Short: "Show the files and records of a volume's log",
		Long:  "Show the log that all feeds of a volume share. The volume may be stopped.",
		Example: `  lfs llog list /srv/data
  lfs llog print 3 --volume /srv/data`,
	}, newLlogListCommand(env), newLlogPrintCommand(env))
}
