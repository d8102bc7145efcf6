package main

import (
	"fmt"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/sink/command"
)

const maxJobs = 1024

type feedRunOptions struct {
	deliveryOptions
	command       command.Options
	on            []string
	jobs, retries uint64
}

func newFeedRunCommand(env *cli.Env) *cobra.Command {
	o := feedRunOptions{command: command.Options{RetryDelay: time.Second}, jobs: 1, retries: 5}
	cmd := &cobra.Command{
		Use:   "run FEED [flags] -- COMMAND [ARG...]",
		Short: "Run a command for each entry of a feed",
		Long: `Run a command for each entry of a feed. An argument {} becomes the path that the
file has now, and the entry's fields are in variables such as LFS_TYPE and
LFS_UID. No shell is involved.

--on takes types of entry, such as create or unlink; any, for all but admin; or
finished, for a regular file once its last writer has closed it or it has been
renamed into the fileset. What the command does to its file runs it again only
if that changes the file.

An entry is acknowledged once its command and all earlier ones have succeeded,
so a crash repeats some. A failure is retried, at doubling intervals, and then
set aside; see 'lfs feed aside'.`,
		Example: `  lfs feed run incoming --on finished --jobs 4 -- clamscan {}
  lfs feed run projects --on unlink -- sh -c 'logger "$LFS_UID: $LFS_PATH"'`,
		SuggestFor: []string{"exec"},
		Args:       feedRunArgs,
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd, env, args[0], args[1:]) },
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&o.on, "on", []string{"any"}, "run for these `EVENTS`")
	flags.VarP(cli.Number(&o.jobs), "jobs", "j", "run N commands at once, on different files")
	flags.Var(cli.Duration(&o.command.Timeout), "timeout", "stop a command after this long, as a failure")
	flags.Var(cli.Number(&o.retries), "retries", "set an entry aside after N retries")
	flags.Var(cli.Duration(&o.command.RetryDelay), "retry-delay", "wait this long before the first retry")
	flags.BoolVar(&o.command.RetryAside, "retry-aside", false, "start with the entries that were set aside")
	addStateFlag(cmd, &o.command.StateDir)
	o.addFlags(cmd)
	return cmd
}

func feedRunArgs(cmd *cobra.Command, args []string) error {
	dash := cmd.ArgsLenAtDash()
	if dash < 0 && len(args) > 0 {
		return cli.Usagef("missing -- COMMAND")
	}
	if err := cli.Args("FEED")(cmd, args[:max(dash, 0)]); err != nil {
		return err
	}
	return cli.Args("COMMAND...")(cmd, args[dash:])
}

func (o *feedRunOptions) run(cmd *cobra.Command, env *cli.Env, feed string, args []string) error {
	if o.jobs < 1 || o.jobs > maxJobs {
		return format.Errorf(syscall.EINVAL, "--jobs: want 1 to %d", maxJobs)
	}
	if len(o.on) == 0 {
		return format.Errorf(syscall.EINVAL, "--on: it names no event")
	}
	opts := o.command
	for _, word := range o.on {
		trigger, err := command.ParseTrigger(word)
		if err != nil {
			return fmt.Errorf("--on: %w", err)
		}
		opts.On |= trigger
	}
	opts.Args = args
	opts.Jobs = int(o.jobs)
	opts.Retries = int(min(o.retries, math.MaxInt32))
	opts.Stdout = os.Stdout
	opts.Stderr = os.Stderr
	opts.StateDir = stateDir(opts.StateDir)
	return deliver(cmd.Context(), env, feed, o.deliveryOptions, command.Deliver, opts)
}
