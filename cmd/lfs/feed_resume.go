package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newFeedResumeCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "resume NAME",
		Short: "Make an aborted feed record again",
		Long: `Make an aborted feed record again. It gets a gap entry, then a rescan entry for
each file and directory that changed while it was not recording, then gap_end.`,
		Example:    "  lfs feed resume projects",
		SuggestFor: []string{"restart", "start"},
		Args:       cli.Args("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return changeFeed(cmd.Context(), env, (*llapi.Client).FeedResume, args[0])
		},
	}
}
