package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newFeedRescanCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "rescan NAME",
		Short: "Make a feed report every file of its fileset",
		Long: `Make a feed report every file and directory of its fileset, between a gap and a
gap_end entry, so that a new consumer starts from a full picture. The scan goes
on after this command returns; feedcat --drain waits for it.`,
		Example:    "  lfs feed rescan projects && feedcat projects --drain",
		SuggestFor: []string{"scan"},
		Args:       cli.Args("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return changeFeed(cmd.Context(), env, (*llapi.Client).FeedRescan, args[0])
		},
	}
}
