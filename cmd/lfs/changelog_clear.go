package main

import (
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

func newChangelogClearCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "changelog_clear MDTNAME ID ENDREC",
		Short: "Release a changelog user's records",
		Long: `Say that user ID is done with the records up to ENDREC, or if that is 0 with all
so far. A record goes when every user has cleared it.

The exit status is 2 for an unknown user, 13 without privilege, and 22 for an
ENDREC after the last record or before one that the user has cleared.`,
		Example: "  lfs changelog_clear data-MDT0000 cl1 1200",
		Args:    cli.Args("MDTNAME", "ID", "ENDREC"),
		RunE: func(cmd *cobra.Command, args []string) error {
			// Taking a typo for 0, as reading does, would clear everything.
			end, err := strconv.ParseUint(strings.TrimSpace(args[2]), 10, 64)
			if err != nil {
				return format.Errorf(syscall.EINVAL, "bad ENDREC %q: want a record's number, or 0 for all", args[2])
			}
			client, err := connectMDT(env, args[0])
			if err != nil {
				return err
			}
			defer client.Close()
			return client.ChangelogClear(cmd.Context(), changelogUser(args[1]), format.Seq(end))
		},
	}
}
