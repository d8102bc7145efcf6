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
	"github.com/llfeed/llfeed/internal/broker"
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

	combined        bool
	broker          broker.Options
	stream, durable string
}

func newRootCommand(env *cli.Env) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "feedcat [FEED...]",
		Short: "Print the entries of feeds",
		Long: `feedcat prints the entries of feeds, one a line, and waits for more. FEED is a
feed's name or the path of its feed file. Several feeds are merged in the order
of their epochs.

An entry is acknowledged only after it has been written out. So if feedcat dies,
the next reader may get an entry again, but misses none. An entry that was
written into a pipe counts as delivered: use --count rather than head.

With --output, lines are appended to FILE and are on disk before they are
acknowledged. SIGHUP reopens FILE, for logrotate.

With --url, feedcat reads the stream that 'lfs sink nats' fills, as a durable
consumer whose place the broker keeps. FEED is then optional: a name selects
that feed of every volume, and VOLUME/FEED one of them.

` + cli.BrokerHelp + `

The exit status is the errno, or 4 for wrong usage.`,
		Example: `  feedcat projects
  feedcat projects --peek --drain
  feedcat projects audit --json --output /var/log/events.jsonl
  feedcat --url nats://broker1 --durable siem --json audit`,
		Args: func(cmd *cobra.Command, args []string) error {
			if err := cli.NoURLs(args, "give the broker with --url"); err != nil {
				return err
			}
			switch flags := cmd.Flags(); {
			case flags.Changed("url") && flags.Changed("volume"):
				return cli.Usagef("with --url, name a volume's feed as VOLUME/FEED")
			case flags.Changed("url"):
				o.combined = true
				return nil
			case flags.Changed("durable") || flags.Changed("stream"):
				return cli.Usagef("missing --url")
			}
			return cli.Args("FEED...")(cmd, args)
		},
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
	flags.StringVar(&o.broker.URL, "url", "", "read the combined stream from the broker at `URL`")
	flags.StringVar(&o.stream, "stream", broker.DefaultStream, "the `STREAM` to read there")
	flags.StringVar(&o.durable, "durable", "feedcat", "the `CONSUMER` that keeps the place there")
	cli.BrokerFlags(flags, &o.broker)
	return cmd
}

func (o *options) wantsColor(env *cli.Env) bool { return env.Stdout.Color && o.output == "" }

func (o *options) open(ctx context.Context, env *cli.Env, names []string) (source, error) {
	if o.combined {
		return o.openCombined(ctx, env, names)
	}
	feeds, err := openFeeds(ctx, env, names, o.drain)
	if err != nil {
		return nil, err
	}
	return &pump{feeds: feeds, encode: o.encoder(env, feeds), acknowledge: !o.peek}, nil
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	hangups := make(chan os.Signal, 1)
	if o.output != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
	}
	from, err := o.open(ctx, env, names)
	if err != nil {
		return err
	}
	to := outlet{out: env.Stdout, writeSize: pipeWriteSize, left: math.MaxUint64}
	if o.output != "" {
		file, err := openOutput(o.output)
		if err != nil {
			return cmp.Or(err, from.close())
		}
		defer file.close()
		to.out = file
		to.writeSize = fileWriteSize
		ctx = file.reopenOn(ctx, hangups)
	}
	if o.counted {
		to.left = o.count
	}

	err = copyUntilDone(ctx, from, to)
	stop() // A second signal ends the wait for the server.

	if failure, ok := errors.AsType[*format.Error](context.Cause(ctx)); ok {
		err = failure
	} else if errors.Is(err, context.Canceled) {
		err = nil // That is how following ends.
		if o.drain || o.counted {
			err = format.Errorf(syscall.ECANCELED, "interrupted; the entries that were not printed are still pending")
		}
	}
	err = cmp.Or(err, from.close())
	if p, local := from.(*pump); local && err == nil && env.Stderr.Terminal {
		for _, reader := range p.feeds.readers {
			if reader.Destroyed() {
				env.Notef("feed %s was destroyed", format.Quote(reader.Feed()))
			}
		}
	}
	return err
}

// copyUntilDone returns soon after ctx ends. A write to a full pipe cannot be interrupted, so
// it is left behind.
func copyUntilDone(ctx context.Context, from source, to outlet) error {
	finished := make(chan error, 1)
	go func() { finished <- from.copy(ctx, to) }()
	select {
	case err := <-finished:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-finished:
		return err
	case <-time.After(writeGrace):
		return ctx.Err()
	}
}
