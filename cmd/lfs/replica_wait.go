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

// ranOutOfTime reports whether a wait failed because of ctx's deadline. The server may see that
// pass a moment before ctx does.
func ranOutOfTime(ctx context.Context, err error) bool {
	if err == nil || liveness.IsSilence(err) {
		return false
	}
	deadline, has := ctx.Deadline()
	isDue := has && time.Until(deadline) <= time.Millisecond
	return isDue || errors.Is(err, syscall.ETIMEDOUT)
}

func (o *replicaWaitOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	return withReplica(ctx, env, args, func(client *llapi.Client, name string) error {
		limited := ctx
		if o.timeout > 0 {
			var cancel context.CancelFunc
			limited, cancel = context.WithTimeout(ctx, o.timeout)
			defer cancel()
		}
		defer showReplicaProgress(ctx, env, client, name, "catching up")()
		err := client.ReplicaWait(limited, name)
		if !ranOutOfTime(limited, err) {
			return err
		}
		info, infoErr := client.ReplicaInfo(ctx, name)
		return cmp.Or(infoErr, format.Errorf(syscall.ETIMEDOUT, "replica %s has not caught up in %s: %s",
			format.Quote(info.Name), cli.FormatDuration(o.timeout), cmp.Or(info.Problem, "it is "+string(info.State))))
	})
}
