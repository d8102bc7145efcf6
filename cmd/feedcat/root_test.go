package main

import (
	"context"
	"errors"
	"io"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
	"github.com/llfeed/llfeed/llapi"
)

// feedOf returns a feed with an entry in each of the epochs.
func feedOf(epochs ...format.Epoch) *rpctest.Feed {
	var entries []format.Entry
	for i, epoch := range epochs {
		entries = append(entries, format.Entry{Seq: format.Seq(i + 1), Epoch: epoch, Path: "/v/file"})
	}
	return &rpctest.Feed{Batches: []*rpc.Batch{rpctest.Batch(entries...)}}
}

func feedcat(ctx context.Context, t testing.TB, feeds map[string]*rpctest.Feed, stdout io.Writer, args string) (status int, stderr string) {
	var errs strings.Builder
	env := &cli.Env{
		Program: "feedcat", Stdout: cli.Stream{Writer: stdout}, Stderr: cli.Stream{Writer: &errs},
		Target: llapi.Target{RuntimeDir: t.TempDir()},
	}
	rpctest.Serve(t, env.Target.RuntimeDir, "v", "/v", &rpctest.Feeds{ByName: feeds})
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	return cli.Run(ctx, env, newRootCommand(env), strings.Fields(args)), errs.String()
}

func TestAcknowledgesWhatItPrinted(t *testing.T) {
	label := regexp.MustCompile(`(?m)^(?:logid=(\d+) .* feed=(\w+) |\{"seq":(\d+),.*"feed":"(\w+)").*\n`)
	for _, c := range []struct {
		args, printed  string
		ackedA, ackedB uint64
	}{
		{"a b --drain", "a1 b1 a2 b2 a3 ", 3, 2},
		{"a b --count 3 --json", "a1 b1 a2 ", 2, 1},
		{"a b --drain --peek", "a1 b1 a2 b2 a3 ", 0, 0},
		{"a b --count 0", "", 0, 0},
	} {
		a, b := feedOf(1, 3, 5), feedOf(2, 4)
		var out strings.Builder
		status, stderr := feedcat(t.Context(), t, map[string]*rpctest.Feed{"a": a, "b": b}, &out, c.args)
		printed := label.ReplaceAllString(out.String(), "$2$1$4$3 ")
		if status != 0 || stderr != "" || printed != c.printed || a.Acked.Load() != c.ackedA || b.Acked.Load() != c.ackedB {
			t.Errorf("%s: status %d %q, printed %q, acknowledged %d and %d", c.args, status, stderr, printed, a.Acked.Load(), b.Acked.Load())
		}
	}
}

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(b []byte) (int, error) { return w(b) }

func TestFailedWriteIsNotAcknowledged(t *testing.T) {
	for errno, want := range map[syscall.Errno]struct {
		status int
		stderr string
	}{
		syscall.ENOSPC: {28, "feedcat: standard output: no space left on device\n"},
		syscall.EPIPE:  {cli.ExitClosedPipe, ""},
	} {
		feed, written := feedOf(make([]format.Epoch, 2000)...), 0
		failSecond := writerFunc(func(b []byte) (int, error) {
			if written > 0 {
				return len(b) / 2, errno
			}
			written = strings.Count(string(b), "\n")
			return len(b), nil
		})
		status, stderr := feedcat(t.Context(), t, map[string]*rpctest.Feed{"f": feed}, failSecond, "f --drain")
		if status != want.status || stderr != want.stderr || feed.Acked.Load() != uint64(written) {
			t.Errorf("%v: status %d %q, %d written, %d acknowledged", errno, status, stderr, written, feed.Acked.Load())
		}
	}
}

func TestInterruptEndsABlockedWrite(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	blocked := writerFunc(func([]byte) (int, error) {
		interrupt()
		<-t.Context().Done()
		return 0, errors.New("the test is over")
	})
	feed := feedOf(1)
	if status, stderr := feedcat(ctx, t, map[string]*rpctest.Feed{"f": feed}, blocked, "f"); status != 0 || feed.Acked.Load() != 0 {
		t.Errorf("status %d %q, %d acknowledged", status, stderr, feed.Acked.Load())
	}
}

func TestRefusals(t *testing.T) {
	for args, want := range map[string]int{"": cli.ExitUsage, "f --count -1": 22, "f missing": 2, "f f": 16, "f --volume other": 107} {
		var out strings.Builder
		status, stderr := feedcat(t.Context(), t, map[string]*rpctest.Feed{"f": feedOf(1)}, &out, args)
		if status != want || out.Len() != 0 || strings.Count(stderr, "\n") != 1 {
			t.Errorf("%q: status %d, want %d; printed %q and %q", args, status, want, out.String(), stderr)
		}
	}
}

func BenchmarkDrainJSON(b *testing.B) {
	const perBatch, batches = 1000, 1000
	entry := format.Entry{
		Type: format.TypeClose, Epoch: 1767604502001, Time: format.Now(), Path: "/srv/data/src/net/http/server.go",
		Caller: format.Caller{UID: 1000, GID: 100, PID: 4321, Comm: "tar"}, Mode: syscall.S_IFREG | 0o644,
		FID: format.FID{Seq: 0x2a3b4c, OID: 0x91f3a2b1}, Stat: format.Stat{Valid: true, Size: 12345},
	}
	feed := &rpctest.Feed{}
	for range batches {
		batch := &rpc.Batch{}
		for range perBatch {
			entry.Seq++
			batch.Entries = entry.Append(batch.Entries)
		}
		feed.Batches = append(feed.Batches, batch)
	}
	for b.Loop() {
		if status, stderr := feedcat(b.Context(), b, map[string]*rpctest.Feed{"f": feed}, io.Discard, "f --drain --json --peek"); status != 0 {
			b.Fatal(stderr)
		}
	}
	b.ReportMetric(float64(b.N)*perBatch*batches/b.Elapsed().Seconds(), "entries/s")
}
