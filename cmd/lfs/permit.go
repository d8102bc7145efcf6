package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newPermitCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "permit",
		Short: "Write on a replica, even offline",
		Long: `The permit is the right to write a replicated fileset. The master has it, unless
a replica that was added with --writable has taken it. That replica then sends
its changes to the master, where the fileset is read-only meanwhile.`,
		Example: `  lfs permit take --for 8h
  lfs permit status
  lfs permit release`,
	}, newPermitTakeCommand(env), newPermitReleaseCommand(env), newPermitRevokeCommand(env), newPermitStatusCommand(env))
}

func newPermitTakeCommand(env *cli.Env) *cobra.Command {
	var lease time.Duration
	cmd := &cobra.Command{
		Use:   "take",
		Short: "Make this replica the fileset's only writer",
		Long: `Catch up, and take the permit. It is a lease that is renewed while the master
can be reached, so --for is how long the replica can work offline, less a tenth.
Should the replica vanish, it is also how long the master refuses writes, unless
the permit is revoked. Taking it again sets a new lease.`,
		Example: `  lfs permit take
  lfs permit take --for 3d`,
		SuggestFor: []string{"acquire", "get", "lock", "renew"},
		Args:       cli.Args(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withReplica(cmd.Context(), env, nil, func(client *llapi.Client, _ string) error {
				defer showReplica(cmd.Context(), env, client, "", "catching up")()
				return client.PermitTake(cmd.Context(), lease)
			})
		},
	}
	cmd.Flags().Var(cli.Duration(&lease), "for", "ask for a lease this long, up to 30d (default: 30s)")
	return cmd
}

func newPermitReleaseCommand(env *cli.Env) *cobra.Command {
	var ifExists, setAside bool
	cmd := &cobra.Command{
		Use:   "release",
		Short: "Send this replica's work, and hand the permit back",
		Long: `Refuse further writes, send all that is unsent, and hand the permit back. With
the master unreachable nothing changes. The exit status is 117 if the work had
to be set aside.

If the master cannot store the work, take the permit again and change what is in
the way, or give --set-aside.`,
		Example:    "  lfs permit release",
		SuggestFor: []string{"return", "unlock", "drop"},
		Args:       cli.Args(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withReplica(cmd.Context(), env, nil, func(client *llapi.Client, _ string) error {
				if setAside {
					return forgive(ifExists, abandon(cmd.Context(), env, client))
				}
				defer showReplica(cmd.Context(), env, client, "", "sending")()
				return forgive(ifExists, client.PermitRelease(cmd.Context()))
			})
		},
	}
	cmd.Flags().BoolVar(&setAside, "set-aside", false, "copy the unsent work to DIR.aside, and do not send it")
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if it holds no permit")
	return cmd
}

func abandon(ctx context.Context, env *cli.Env, client *llapi.Client) error {
	before, _ := client.ReplicaInfo(ctx, "") // The next call tells.
	done := cli.Progress(env.Stderr, "setting the work aside")
	err := client.PermitAbandon(ctx)
	if done(); err != nil {
		return err
	}
	after, err := client.ReplicaInfo(ctx, "")
	if err == nil && after.SetAside != before.SetAside {
		env.Notef("the unsent work is in %s", format.Quote(after.SetAside))
	}
	return err
}

func newPermitRevokeCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	cmd := &cobra.Command{
		Use:   "revoke [REPLICA]",
		Short: "Take the permit back from a replica",
		Long: `On the master, make a fileset writable again. A holder that is connected gets
five seconds to send its work. Any other is evicted, and may go on writing until
its lease ends. When it returns, its work is taken in if none of the same files
have changed here, and is otherwise set aside in DIR.aside on its own host.`,
		Example:    "  lfs permit revoke laptop",
		SuggestFor: []string{"evict", "break"},
		Args:       cli.Args("[REPLICA]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withReplica(cmd.Context(), env, args, func(client *llapi.Client, name string) error {
				defer cli.Progress(env.Stderr, "waiting for the holder")()
				return forgive(ifExists, client.PermitRevoke(cmd.Context(), name))
			})
		},
	}
	cmd.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if it holds no permit")
	return cmd
}
