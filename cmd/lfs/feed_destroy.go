package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

type feedDestroyOptions struct {
	ifExists, allServers bool
}

func newFeedDestroyCommand(env *cli.Env) *cobra.Command {
	var o feedDestroyOptions
	cmd := &cobra.Command{
		Use:        "destroy NAME",
		Short:      "Remove a feed and its unread entries",
		Long:       "Remove a feed and the entries that wait in it. Its reader gets end of file.",
		Example:    "  lfs feed destroy projects_01 --if-exists",
		SuggestFor: []string{"delete", "remove", "rm"},
		Args:       cli.Args("NAME"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVar(&o.ifExists, "if-exists", false, "succeed if there is no such feed")
	cmd.Flags().BoolVar(&o.allServers, "all-servers", false, "remove a feed that was made with that flag")
	return cmd
}

func (o *feedDestroyOptions) run(ctx context.Context, env *cli.Env, feed string) error {
	client, name, err := env.ConnectFeed(feed)
	if err != nil {
		return err
	}
	defer client.Close()
	destroy := client.FeedDestroy
	if o.allServers {
		destroy = client.FeedDestroyEverywhere
	}
	err = ignoreMissing(o.ifExists, destroy(ctx, name))
	return cli.SuggestFeed(ctx, client, name, err)
}
