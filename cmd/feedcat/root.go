package main

import (
	"cmp"
	"context"
	"errors"
	"math"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

// writeGrace is how long a write that is under way may delay an exit by signal.
const writeGrace = time.Second

type options struct {
	json    bool
	drain   bool
	peek    bool
	counted bool
	count   uint64
	output  string
}

func newRootCommand(env *cli.Env) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "feedcat FEED...",
		Short: "Print the entries of feeds",
		Long: `feedcat prints the entries of feeds, one a line, and waits for more. FEED is a
feed's name or the path of its feed file. Several feeds are merged in the order
of their epochs.

An entry is acknowledged only after it has been written out. So if feedcat dies,
the next reader may get an entry again, but misses none. An entry that was
written into a pipe counts as delivered: use --count rather than head.

With --output, lines are appended to FILE and are on disk before they are
acknowledged. SIGHUP reopens FILE, for logrotate.

The exit status is the errno, or 4 for wrong usage.`,
		Example: `  feedcat projects
  feedcat projects --peek --drain
  feedcat projects audit --json --output /var/log/events.jsonl`,
		Args:              cli.Args("FEED..."),
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true}, // A feed may be called "completion".
		RunE: func(cmd *cobra.Command, args []string) error {
			o.counted = cmd.Flags().Changed("count")
			if cmd.Flags().Changed("output") && o.output == "" {
				return format.Errorf(syscall.EINVAL, "--output: the path is empty")
			}
			return o.run(cmd.Context(), env, args)
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.json, "json", false, "print a JSON object for each entry")
	flags.BoolVar(&o.drain, "drain", false, "print what was done before this call, then exit")
	flags.VarP(cli.Number(&o.count), "count", "n", "exit after N entries")
	flags.BoolVar(&o.peek, "peek", false, "acknowledge nothing, so the entries come again")
	flags.StringVarP(&o.output, "output", "o", "", "append to this `FILE`, durably")
	flags.StringVar(&env.Target.Volume, "volume", "", "read from the volume with this `NAME|PATH`")
	return cmd
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	hangups := make(chan os.Signal, 1)
	if o.output != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
	}
	feeds, err := openFeeds(ctx, env, names, o.drain)
	if err != nil {
		return err
	}
	p := pump{feeds: feeds, out: env.Stdout, writeSize: pipeWriteSize, encode: o.encoder(env, feeds), acknowledge: !o.peek, left: math.MaxUint64}
	if o.output != "" {
		file, err := openOutput(o.output)
		if err != nil {
			return cmp.Or(err, feeds.close())
		}
		defer file.close()
		p.out, p.writeSize, ctx = file, fileWriteSize, file.reopenOn(ctx, hangups)
	}
	if o.counted {
		p.left = o.count
	}

	// A write to a full pipe cannot be interrupted, so it is left behind.
	finished := make(chan error, 1)
	go func() { finished <- p.run(ctx) }()
	select {
	case err = <-finished:
	case <-ctx.Done():
		select {
		case err = <-finished:
		case <-time.After(writeGrace):
			err = ctx.Err()
		}
	}
	stop() // A second signal ends the wait for the server.

	if failure, ok := errors.AsType[*format.Error](context.Cause(ctx)); ok {
		err = failure
	} else if errors.Is(err, context.Canceled) {
		err = nil // That is how following ends.
		if o.drain || o.counted {
			err = format.Errorf(syscall.ECANCELED, "interrupted; the entries that were not printed are still pending")
		}
	}
	if err = cmp.Or(err, feeds.close()); err == nil && env.Stderr.Terminal {
		for _, reader := range feeds.readers {
			if reader.Destroyed() {
				env.Notef("feed %s was destroyed", format.Quote(reader.Feed()))
			}
		}
	}
	return err
}
