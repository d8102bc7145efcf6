package llapi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
)

type feedFixture struct {
	t      *testing.T
	ctx    context.Context
	client *Client
	stop   func()
}

func serveFeeds(t *testing.T, feeds map[string]*rpctest.Feed) feedFixture {
	volume := Volume{Name: "v", Dir: "/v", RuntimeDir: t.TempDir()}
	stop := rpctest.Serve(t, volume.RuntimeDir, volume.Name, volume.Dir, &rpctest.Feeds{ByName: feeds})
	client, err := Dial(volume)
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(func() { cancel(); client.Close() })
	return feedFixture{t, ctx, client, stop}
}

func (f feedFixture) open(name string, opts ReadOptions) *Reader {
	reader, err := f.client.OpenFeed(f.ctx, name, opts)
	must(f.t, err)
	f.t.Cleanup(func() { reader.Close() })
	return reader
}

// inEpochs returns a batch of entries numbered from 1.
func inEpochs(epochs ...format.Epoch) *rpc.Batch {
	entries := make([]format.Entry, len(epochs))
	for i, epoch := range epochs {
		entries[i] = format.Entry{Seq: format.Seq(i + 1), Epoch: epoch}
	}
	return rpctest.Batch(entries...)
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func TestDrainThenAcknowledge(t *testing.T) {
	feed := &rpctest.Feed{Late: inEpochs(1, 1, 2).GetEntries()}
	f := serveFeeds(t, map[string]*rpctest.Feed{"f": feed})
	reader := f.open("f", ReadOptions{Drain: true})
	wantError(t, "Ack before reading", reader.Ack(1), syscall.EINVAL)
	if entries, err := reader.Next(f.ctx); err != nil || len(entries) != 3 {
		t.Fatalf("got %d entries, %v", len(entries), err)
	}
	_, err := reader.Next(f.ctx)
	wantError(t, "Next after the mark", err, io.EOF)
	must(t, reader.Ack(2))
	must(t, reader.Close())
	if got := feed.Acked.Load(); got != 2 {
		t.Errorf("after Close the server has acknowledgement %d, want 2", got)
	}
	wantError(t, "Ack after Close", reader.Ack(3), syscall.EBADF)
}

func TestHowReadingEnds(t *testing.T) {
	f := serveFeeds(t, map[string]*rpctest.Feed{
		"destroyed": {Batches: []*rpc.Batch{{Destroyed: true}}},
		"damaged":   {Batches: []*rpc.Batch{{Entries: append(inEpochs(1).GetEntries(), "junk"...)}}},
		"silent":    {},
	})
	_, err := f.client.OpenFeed(f.ctx, "missing", ReadOptions{})
	wantError(t, "a missing feed", err, syscall.ENOENT)

	destroyed := f.open("destroyed", ReadOptions{})
	if _, err = destroyed.Next(f.ctx); !errors.Is(err, io.EOF) || !destroyed.Destroyed() {
		t.Errorf("a destroyed feed: %v", err)
	}

	damaged := f.open("damaged", ReadOptions{})
	if entries, err := damaged.Next(f.ctx); err != nil || len(entries) != 1 {
		t.Errorf("before the damage: %d entries, %v", len(entries), err)
	}
	_, err = damaged.Next(f.ctx)
	wantError(t, "at the damage", err, syscall.EBADMSG)

	silent := f.open("silent", ReadOptions{})
	cancelled, cancel := context.WithCancel(f.ctx)
	cancel()
	_, err = silent.Next(cancelled)
	wantError(t, "a cancelled wait", err, context.Canceled)
	wantError(t, "a cancelled wait", err, syscall.ECANCELED)

	f.stop()
	_, err = silent.Next(f.ctx)
	wantError(t, "a stopped server", err, syscall.ENOTCONN)
	wantError(t, "Close on a stopped server", silent.Close(), syscall.ENOTCONN)
}

func TestMergeWaitsForEarlierEntriesOfSilentFeeds(t *testing.T) {
	for _, opts := range []ReadOptions{{}, {Drain: true}} {
		f := serveFeeds(t, map[string]*rpctest.Feed{
			"prompt": {Batches: []*rpc.Batch{inEpochs(2, 4, 5)}},
			"late":   {Late: inEpochs(1, 3).GetEntries()},
			"empty":  {},
		})
		merged := Merge(f.open("prompt", opts), f.open("late", opts), f.open("empty", opts))
		want := []string{"late 1", "prompt 2", "late 3", "prompt 4", "prompt 5"}
		var got []string
		for len(got) < len(want) {
			items, err := merged.Next(f.ctx)
			must(t, err)
			for _, item := range items {
				got = append(got, fmt.Sprint(item.Reader.Feed(), " ", item.Entry.Epoch()))
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%+v: got %q, want %q", opts, got, want)
		}
		if opts.Drain {
			_, err := merged.Next(f.ctx)
			wantError(t, "after draining", err, io.EOF)
		}
	}
}

func TestCallUnknownToServer(t *testing.T) {
	f := serveFeeds(t, nil)
	wantError(t, "FeedRescan", f.client.FeedRescan(f.ctx, "f"), syscall.EOPNOTSUPP)
	wantError(t, "a name that is not UTF-8", f.client.FeedRescan(f.ctx, "\xff"), syscall.EINVAL)
}
