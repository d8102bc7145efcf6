package main

import (
	"context"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/daemon"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/sink"
)

// deliveryOptions are those of every command that delivers a feed somewhere.
type deliveryOptions struct {
	drain bool
}

func (o *deliveryOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.drain, "drain", false, "deliver what was done before this call, then exit")
}

// deliver hands a feed to a sink, until that ends or a signal stops it.
func deliver[Destination any](ctx context.Context, env *cli.Env, feed string, o deliveryOptions,
	to func(context.Context, sink.Source, Destination) error, destination Destination,
) error {
	source, err := findSource(ctx, env, feed)
	if err != nil {
		return err
	}
	source.Drain = o.drain
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	// A service waits for a silent server as it does for a dead one, until it is told to stop.
	liveness.SetPatient(!o.drain)
	context.AfterFunc(ctx, func() { liveness.SetPatient(false) })
	daemon.NotifyReady()
	return to(ctx, source, destination)
}

func findSource(ctx context.Context, env *cli.Env, feed string) (sink.Source, error) {
	client, name, err := env.ConnectFeed(feed)
	if err != nil {
		return sink.Source{}, err
	}
	defer client.Close()
	_, err = client.FeedInfo(ctx, name)
	return sink.Source{Volume: client.Volume(), Feed: name, Notef: env.Notef}, cli.SuggestFeed(ctx, client, name, err)
}
