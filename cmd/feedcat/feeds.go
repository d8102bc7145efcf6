package main

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// feeds are the open feeds, which may be on different volumes.
type feeds struct {
	clients []*llapi.Client
	readers []*llapi.Reader
}

func openFeeds(ctx context.Context, env *cli.Env, names []string, drain bool) (*feeds, error) {
	f := &feeds{}
	for _, name := range names {
		if err := f.open(ctx, env, name, drain); err != nil {
			return nil, cmp.Or(err, f.close())
		}
	}
	return f, nil
}

func (f *feeds) open(ctx context.Context, env *cli.Env, feed string, drain bool) error {
	client, name, err := env.ConnectFeed(feed)
	if err != nil {
		return err
	}
	f.clients = append(f.clients, client)
	isSame := func(r *llapi.Reader) bool { return r.Feed() == name && r.Volume() == client.Volume() }
	if slices.ContainsFunc(f.readers, isSame) {
		return format.Errorf(syscall.EBUSY, "feed %s is named twice, and takes only one reader", format.Quote(name))
	}
	reader, err := client.OpenFeed(ctx, name, llapi.ReadOptions{Drain: drain})
	if err != nil {
		return cli.SuggestFeed(ctx, client, name, err)
	}
	f.readers = append(f.readers, reader)
	return nil
}

// close returns once the servers have applied every acknowledgement.
func (f *feeds) close() (err error) {
	for _, reader := range f.readers {
		err = cmp.Or(err, reader.Close())
	}
	for _, client := range f.clients {
		err = cmp.Or(err, client.Close())
	}
	return err
}

// label returns the shortest name that tells a feed from the others that are open.
func (f *feeds) label(r *llapi.Reader) string {
	switch {
	case len(f.readers) == 1:
		return ""
	case slices.ContainsFunc(f.readers, func(other *llapi.Reader) bool { return other.Volume() != r.Volume() }):
		return r.Volume().Name + "/" + r.Feed()
	}
	return r.Feed()
}
