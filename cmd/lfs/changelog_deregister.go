package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

func newChangelogDeregisterCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "changelog_deregister MDTNAME ID",
		Short: "Remove a changelog user",
		Long: `Remove a changelog user, and the records that no other user needs. Its ID is not
given again. Without users nothing is recorded, and the index stands still.`,
		Example: "  lfs changelog_deregister data-MDT0000 cl1",
		Args:    cli.Args("MDTNAME", "ID"),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := connectMDT(env, args[0])
			if err != nil {
				return err
			}
			defer client.Close()
			user := changelogUser(args[1])
			if err := client.ChangelogDeregister(cmd.Context(), user); err != nil {
				return err
			}
			fmt.Fprintf(env.Stdout, "%s: Deregistered changelog user #%s\n", format.QuoteLine(args[0]), strings.TrimPrefix(user, "cl"))
			return nil
		},
	}
}
