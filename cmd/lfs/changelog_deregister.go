package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

func newChangelogDeregisterCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	cmd := &cobra.Command{
		Use:   "changelog_deregister MDTNAME ID",
		Short: "Remove a changelog user",
		Long: `Remove a changelog user, and the records that no other user needs. Its ID is not
given again. Without users nothing is recorded, and the index stands still.`,
		Example: "  lfs changelog_deregister data-MDT0000 cl1",
		Args:    cli.Args("MDTNAME", "ID"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return ignoreMissing(ifExists, deregister(cmd.Context(), env, args[0], changelogUser(args[1])))
		},
	}
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if there is no such user")
	return cmd
}

func deregister(ctx context.Context, env *cli.Env, mdt, user string) error {
	client, err := connectMDT(env, mdt)
	if err != nil {
		return err
	}
	defer client.Close()
	if err := client.ChangelogDeregister(ctx, user); err != nil {
		return err
	}
	number := strings.TrimPrefix(user, "cl")
	fmt.Fprintf(env.Stdout, "%s: Deregistered changelog user #%s\n", format.QuoteLine(mdt), number)
	return nil
}
