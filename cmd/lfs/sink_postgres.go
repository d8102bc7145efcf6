package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/sink/postgres"
)

type sinkPostgresOptions struct {
	deliveryOptions
	dsn string
}

func newSinkPostgresCommand(env *cli.Env) *cobra.Command {
	var o sinkPostgresOptions
	cmd := &cobra.Command{
		Use:   "postgres FEED --dsn DSN",
		Short: "Keep a feed's history and its current tree in PostgreSQL",
		Long: `Store each entry of a feed exactly once in the table lfs_entries, and keep the
fileset's current tree in lfs_files; the view lfs_paths has it with full paths.
The sink makes its tables, fills the tree with a rescan on its first run, and
reconnects by itself. Feeds of several volumes can share a database.

DSN is a URL or key=value pairs, as for psql. Other users can see a command
line, so keep the password in ~/.pgpass or PGPASSWORD.`,
		Example: `  lfs feed new GLOBAL --name db --mask replicate --abort-size 0
  lfs sink postgres db --dsn postgres://lfs@db.example.org/files`,
		SuggestFor: []string{"postgresql", "pg", "psql"},
		Args:       sinkPostgresArgs,
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd, env, args[0]) },
	}
	cmd.Flags().StringVar(&o.dsn, "dsn", "", "connect to the database at `DSN`")
	o.addFlags(cmd)
	return cmd
}

// sinkPostgresArgs does not repeat an extra argument, which may be part of a DSN.
func sinkPostgresArgs(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) > 1:
		return cli.Usagef("too many arguments: give the DSN with --dsn, in quotes")
	case len(args) == 1 && !cmd.Flags().Changed("dsn"):
		return cli.Usagef("missing --dsn")
	}
	return cli.Args("FEED")(cmd, args)
}

func (o *sinkPostgresOptions) run(cmd *cobra.Command, env *cli.Env, feed string) error {
	db, err := postgres.ParseDSN(o.dsn)
	if err != nil {
		return fmt.Errorf("--dsn: %w", err)
	}
	return deliver(cmd.Context(), env, feed, o.deliveryOptions, postgres.Deliver, db)
}
