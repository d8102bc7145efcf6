package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func newSinkCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "sink",
		Short: "Deliver a feed to another system",
		Long: `A sink reads a feed and stores its entries elsewhere. It acknowledges only what
is safely stored, and outlasts restarts of the server and of its destination.
To run a command for each entry, see 'lfs feed run'.`,
		Example: "  lfs sink postgres projects --dsn postgres://lfs@db.example.org/files",
	},
		newSinkPostgresCommand(env),
		newSinkNATSCommand(env),
	)
}
