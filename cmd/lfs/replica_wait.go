package main

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/llapi"
)

type replicaWaitOptions struct{ timeout time.Duration }

func newReplicaWaitCommand(env *cli.Env) *cobra.Command {
	var o replicaWaitOptions
	cmd := &cobra.Command{
		Use:   "wait [NAME]",
		Short: "Wait until a replica has caught up",
		Long: `Wait until all that was changed before this call is on the replica's disk, or on
the master's while the replica holds the permit. A terminal shows the progress.
The wait outlasts lost connections.`,
		Example:    "  lfs replica wait backup --timeout 10m",
		SuggestFor: []string{"sync", "flush"},
		Args:       cli.Args("[NAME]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	cmd.Flags().Var(cli.Duration(&o.timeout), "timeout", "give up after this long, with status 110")
	return cmd
}

func (o *replicaWaitOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	return withReplica(ctx, env, args, func(client *llapi.Client, name string) error {
		limited, cancel := ctx, func() {}
		if o.timeout > 0 {
			limited, cancel = context.WithTimeout(ctx, o.timeout)
		}
		defer cancel()
		defer showReplica(ctx, env, client, name, "catching up")()
		err := client.ReplicaWait(limited, name)
		if liveness.IsSilence(err) {
			return err
		}
		// The server may see the time run out first.
		if deadline, has := limited.Deadline(); err == nil || (!errors.Is(err, syscall.ETIMEDOUT) && (!has || time.Until(deadline) > time.Millisecond)) {
			return err
		}
		info, infoErr := client.ReplicaInfo(ctx, name)
		return cmp.Or(infoErr, format.Errorf(syscall.ETIMEDOUT, "replica %s has not caught up in %s: %s",
			format.Quote(info.Name), cli.FormatDuration(o.timeout), cmp.Or(info.Problem, "it is "+string(info.State))))
	})
}
