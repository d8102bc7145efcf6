package feeds

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestStreamReplaysWhatWasNotAcknowledged(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		r := v.OpenFeed(feed, llapi.ReadOptions{})
		var seen []format.Entry
		for _, name := range []string{"a", "b", "c"} {
			v.Touch(name)
			seen = append(seen, next(t, r, 1)...)
		}
		harness.Check(t, r.Ack(2))
		harness.Check(t, r.Ack(1)) // An older acknowledgement takes nothing back.
		harness.Check(t, r.Close())
		harness.Equal(t, "acknowledged", v.FeedInfo(feed).AckedSeq, 2)
		harness.Equal(t, "the replayed entry", v.Expect(feed, "create c")[0], seen[2])
		v.Expect(feed)
	})
}

func TestLostConnectionFreesTheFeed(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		fill(t, v, feed, 3)
		client, err := llapi.Dial(v.Address())
		harness.Check(t, err)
		r, err := client.OpenFeed(harness.Context(t), feed, llapi.ReadOptions{})
		harness.Check(t, err)
		defer r.Close()
		next(t, r, 3)
		harness.Check(t, client.Close())
		harness.WaitFor(t, "the reader to go", func() bool { return !v.FeedInfo(feed).HasReader })
		harness.WantSeqs(t, v.Drain(feed), 1, 3)
	})
}

func TestOneReaderAtATime(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		busy := func(holder string) {
			t.Helper()
			_, err := v.Client().OpenFeed(harness.Context(t), feed, llapi.ReadOptions{})
			harness.WantErrno(t, "a stream beside "+holder, err, unix.EBUSY)
			_, err = unix.Open(v.FeedPath(feed), unix.O_RDONLY|unix.O_CLOEXEC, 0)
			harness.WantErrno(t, "the feed file beside "+holder, err, unix.EBUSY)
		}
		r := v.OpenFeed(feed, llapi.ReadOptions{})
		busy("a stream")
		harness.Check(t, r.Close())
		f := v.OpenFeedFile(feed, 0)
		busy("the feed file")
		f.Close()

		// The server learns of a close only after it has returned.
		for range 100 {
			v.OpenFeedFile(feed, 0).Close()
		}
		v.Expect(feed)
	})
}

func TestDestroyGivesReadersEndOfFile(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, streamed := startWithFeed(t, mode, "create")
		filed := v.NewFeed(format.Global)
		r, f := v.OpenFeed(streamed, llapi.ReadOptions{}), v.OpenFeedFile(filed, 0)
		blocked := f.Block()
		v.Lfs("feed", "destroy", streamed).OK()
		v.Lfs("feed", "destroy", filed).OK()
		_, err := r.Next(harness.Context(t))
		harness.Equal(t, "the stream", err, io.EOF)
		harness.Equal(t, "the blocked read", harness.Receive(t, "the read", blocked).Err, io.EOF)
		harness.Equal(t, "a later read", f.TryRead(format.MaxEntrySize).Err, io.EOF)
		_, err = os.Stat(v.FeedPath(filed))
		harness.WantErrno(t, "the feed file", err, unix.ENOENT)
	})
}

func TestStoppedServerGivesReadersAnError(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		for name, stop := range map[string]func(*harness.Volume){
			"umount": (*harness.Volume).Stop, "SIGTERM": (*harness.Volume).Terminate, "SIGKILL": (*harness.Volume).Kill,
		} {
			t.Run(name, func(t *testing.T) {
				v, streamed := startWithFeed(t, mode, "create")
				client, err := llapi.Dial(v.Address())
				harness.Check(t, err)
				defer client.Close()
				r, err := client.OpenFeed(harness.Context(t), streamed, llapi.ReadOptions{})
				harness.Check(t, err)
				defer r.Close()
				blocked := v.OpenFeedFile(v.NewFeed(format.Global), 0).Block()
				stop(v)
				_, err = r.Next(harness.Context(t))
				harness.WantErrno(t, "the stream", err, unix.ENOTCONN)
				if err := harness.Receive(t, "the read", blocked).Err; err == nil || errors.Is(err, io.EOF) {
					t.Errorf("the blocked read gave %v, want an error", err)
				}
			})
		}
	})
}

func TestStalledConsumersHoldNobodyUp(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, prompt := startWithFeed(t, mode, "create")
		streamed, filed := v.NewFeed(format.Global, "--mask", "create"), v.NewFeed(format.Global, "--mask", "create")
		v.OpenFeed(streamed, llapi.ReadOptions{})
		f := v.OpenFeedFile(filed, 0)
		// Long paths, to overfill every buffer on the way to the stalled stream.
		dir := strings.Repeat(strings.Repeat("d", 250)+"/", 14)
		v.Mkdir(dir)
		f.Read(format.MaxEntrySize)
		const files, total = 2000, 2000 + 14
		root := v.Open(dir, os.O_RDONLY)
		for _, name := range harness.Numbered("f", files) {
			harness.Check(t, unix.Mknodat(int(root.Fd()), name, unix.S_IFREG|0o644, 0))
		}
		harness.WantSeqs(t, v.Drain(prompt), 1, total)
		want := map[string]uint64{prompt: 0, streamed: total, filed: total}
		for _, info := range v.Status().Feeds {
			harness.Equal(t, "pending in "+info.Name, info.Pending(), want[info.Name])
		}
		if r := v.Lfs("status").OK(); !strings.Contains(r.Stdout, fmt.Sprint(total)) {
			t.Errorf("the lag does not show in %v", r)
		}
	})
}
