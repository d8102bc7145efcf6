package main

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/sink/nats"
)

const maxCopies = 5 // JetStream's limit

type sinkNATSOptions struct {
	deliveryOptions
	broker   broker.Options
	stream   string
	copies   uint64
	interval time.Duration
}

func newSinkNATSCommand(env *cli.Env) *cobra.Command {
	o := sinkNATSOptions{interval: 100 * time.Millisecond}
	cmd := &cobra.Command{
		Use:   "nats FEED --url URL",
		Short: "Publish a feed to a NATS JetStream stream",
		Long: `Publish each entry of a feed as JSON, exactly once and in order, on the subject
lfs.VOLUME.FEED.TYPE.UUID. The sink makes the stream if need be, and reconnects
by itself. Feeds of many volumes can share it, and 'feedcat --url' reads it.

` + cli.BrokerHelp,
		Example: `  lfs feed new GLOBAL --name audit --abort-size 0
  lfs sink nats audit --url nats://broker1,nats://broker2 --creds lfs.creds`,
		SuggestFor: []string{"jetstream"},
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 { // An extra one may hold a password.
				return cli.Usagef("too many arguments: give the broker with --url")
			}
			return cmp.Or(cli.NoURLs(args, "give the broker with --url"), cli.Args("FEED")(cmd, args))
		},
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd, env, args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.broker.URL, "url", "", "publish to the broker at `URL`; split several by commas")
	flags.StringVar(&o.stream, "stream", broker.DefaultStream, "the `STREAM`, whose name in lower case begins each subject")
	flags.Var(cli.Number(&o.copies), "replicas", "keep a new stream on N servers (default: 3 in a cluster)")
	flags.Var(cli.Duration(&o.interval), "interval", "leave at least this long between batches that are not full")
	cli.BrokerFlags(flags, &o.broker)
	o.addFlags(cmd)
	return cmd
}

func (o *sinkNATSOptions) run(cmd *cobra.Command, env *cli.Env, feed string) error {
	to := nats.Destination{Broker: &o.broker, Stream: broker.Stream(o.stream), Copies: int(o.copies), Interval: o.interval}
	switch {
	case o.broker.URL == "":
		return cli.Usagef("missing --url")
	case o.copies > maxCopies:
		return cli.Usagef("--replicas can be %d at most", maxCopies)
	}
	if err := cmp.Or(to.Stream.Check(), o.broker.Complete()); err != nil {
		return err
	}
	return deliver(cmd.Context(), env, feed, o.deliveryOptions, nats.Deliver, to)
}
