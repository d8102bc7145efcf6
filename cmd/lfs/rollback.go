package main

import (
	"bufio"
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type rollbackOptions struct {
	queryOptions
	path, to    string
	dryRun, yes bool
}

func newRollbackCommand(env *cli.Env) *cobra.Command {
	var o rollbackOptions
	cmd := &cobra.Command{
		Use:   "rollback [PATH] --to MARK|EPOCH|TIME|DURATION",
		Short: "Put files back as they were",
		Long: `Put all that has undo back as it was, or only PATH, which need not exist any
more. Names, contents, owners, modes, xattrs, atime, mtime and FIDs come back;
ctime cannot be set. If that cannot be done whole, nothing is changed. Writers
wait meanwhile. A rollback can itself be rolled back.

--to takes a mark; an epoch; a time, in RFC 3339 or as "2026-01-05 09:15[:03]"
in the local zone; or how long ago, such as 90 (seconds), 10m or 2h. A number
of 100000000000 or more is an epoch.

In a pipe --dry-run prints a line for each change, split by tabs: its action,
the kind of file, its path, and the name that a renamed file has now.`,
		Example: `  lfs rollback --to before-upgrade --dry-run
  lfs rollback /srv/data/thesis --to 10m
  lfs rollback --to "2026-01-05 09:15" --yes`,
		SuggestFor: []string{"restore", "revert", "undelete"},
		Args:       cli.Args("[PATH]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				o.path = args[0]
				if o.path == "" { // An unset shell variable must not widen the rollback to everything.
					return format.Errorf(syscall.ENOENT, "the path is empty")
				}
			}
			return o.run(cmd.Context(), env)
		},
	}
	cmd.Flags().StringVar(&o.to, "to", "", "go back to this `MOMENT`")
	cmd.Flags().BoolVarP(&o.dryRun, "dry-run", "n", false, "only list what would change")
	cmd.Flags().BoolVarP(&o.yes, "yes", "y", false, "do not ask")
	o.addFlags(cmd)
	return cmd
}

func (o *rollbackOptions) run(ctx context.Context, env *cli.Env) error {
	if o.to == "" {
		return cli.Usagef("missing --to")
	}
	to, err := parseMoment(o.to, time.Now())
	if err != nil {
		return fmt.Errorf("--to: %w", err)
	}
	client, err := env.Connect(o.path)
	if err != nil {
		return err
	}
	defer client.Close()
	if o.dryRun || !o.yes {
		plan, err := o.call(ctx, env, client, to, true)
		if err != nil {
			return err
		}
		if o.dryRun || (env.Interactive && len(plan.Differences) == 0) {
			return o.printPlan(env, plan)
		}
		if err := confirmRollback(env, plan); err != nil {
			return err
		}
		to = plan.To // A duration would mean a later one by now.
	}
	result, err := o.call(ctx, env, client, to, false)
	if err != nil {
		return err
	}
	return o.printResult(env, result)
}

func (o *rollbackOptions) call(
	ctx context.Context, env *cli.Env, client *llapi.Client, to llapi.Moment, dryRun bool,
) (llapi.RollbackResult, error) {
	var done, total atomic.Uint64
	defer cli.ProgressOf(env.Stderr, func() string {
		if total.Load() == 0 {
			return "working out what has changed"
		}
		return fmt.Sprintf("rolling back, step %s of %s", cli.FormatCount(done.Load()), cli.FormatCount(total.Load()))
	})()
	progress := func(stepsDone, steps uint64) {
		done.Store(stepsDone)
		total.Store(steps)
	}
	result, err := client.Rollback(ctx, to, llapi.RollbackOptions{Path: o.path, DryRun: dryRun, Progress: progress})
	if mark, ok := to.(llapi.AtMark); ok {
		err = suggestMark(ctx, client, string(mark), err)
	}
	return result, err
}

func confirmRollback(env *cli.Env, plan llapi.RollbackResult) error {
	if !env.Interactive {
		return cli.Usagef("%s; there is no terminal to ask on, so that takes --yes", describePlan(plan))
	}
	env.Notef("%s", describePlan(plan))
	fmt.Fprint(env.Stderr, "Roll back? [y/N] ")
	answer, err := bufio.NewReader(env.Stdin).ReadString('\n')
	if err != nil { // The terminal has echoed no newline.
		fmt.Fprintln(env.Stderr)
	}
	answer = strings.ToLower(strings.TrimSpace(answer))
	if answer != "y" && answer != "yes" {
		return format.Errorf(syscall.ECANCELED, "nothing was rolled back")
	}
	return nil
}
