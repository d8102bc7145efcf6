package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newRestartCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "restart [DIR]",
		Short: "Have the installed lfs take over a running volume",
		Long: `Replace a volume's server with the program that is installed now, at the path
from which the server was started. Run it after an upgrade.

The new program goes on in the same process, with the same flags, mount or
watch, and open files. Programs, containers and NFS or SMB clients pause for a
moment, feeds get no gap, and their readers go on where they were.

If the new program cannot start, the old one goes on, and the command fails with
the cause. The exit status is 95 if the server is too old to hand over, and 16
if a command such as a rollback is under way.

DIR is the volume's directory or its name.`,
		Example: `  lfs restart /srv/data
  lfs status --json | jq -r '.[].name' | xargs -n 1 lfs restart`,
		SuggestFor: []string{"reload", "upgrade"},
		Args:       cli.Args("[DIR]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return runRestart(cmd.Context(), env, args) },
	}
}

func runRestart(ctx context.Context, env *cli.Env, args []string) error {
	volume, err := namedVolume(env, args)
	if err != nil {
		return err
	}
	client, err := llapi.Dial(volume)
	if err != nil {
		return err
	}
	defer client.Close()
	defer cli.Progress(env.Stderr, "Restarting "+volume.Name)()
	return client.Restart(ctx)
}
