package feeds

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestFeedNames(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.NewFileset("set")
		for _, want := range []string{"set", "set_01", "set_02"} {
			harness.Equal(t, "name", v.NewFeed("set"), want)
		}
		harness.Equal(t, "chosen name", v.NewFeed("set", "--name", "mine"), "mine")
		v.Lfs("feed", "new", "set", "--name", "mine").Fails(unix.EEXIST, "mine")
		harness.Equal(t, "existing name", v.NewFeed("set", "--name", "mine", "--if-not-exists"), "mine")
		harness.Equal(t, "existing default name", v.NewFeed("set", "--if-not-exists"), "set")
		v.Lfs("feed", "destroy", "set_01").OK()

		want := []string{"mine", "set", "set_02"}
		harness.WantLines(t, "feed files", v.Shell(harness.Root, "ls .lustre/feed/").OK().Lines(), want)
		list := v.Lfs("feed", "list").OK().Stdout
		if !strings.Contains(list, "set_02") || strings.Contains(list, "set_01") {
			t.Errorf("want the feeds %q, got:\n%s", want, list)
		}
	})
}

func TestRecreatedFeedStartsAfresh(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		fill(t, v, feed, 3)
		v.Lfs("feed", "destroy", feed).OK()
		v.Touch("between")
		harness.Equal(t, "name", v.NewFeed(format.Global, "--mask", "create"), feed)
		v.Touch("new")
		harness.WantSeqs(t, v.Expect(feed, "create new"), 1, 1)
	})
}

func TestFeedDefaultsAndGetinfo(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.NewFileset("set", ".")
		r := v.Lfs("feed", "new", "set").OK()
		if r.Stdout != "set\n" || !strings.Contains(r.Stderr, "1000") {
			t.Errorf("want just the name, and the abort size on stderr, from %v", r)
		}
		policy := v.FeedInfo("set").Policy
		harness.Equal(t, "mask", policy.Mask, format.MaskFile)
		harness.Equal(t, "abort size", policy.AbortSize, 1000)

		v.Touch("a", "b")
		v.Drain("set")
		v.Touch("c")
		v.Peek("set")
		var info map[string]any
		v.Lfs("feed", "getinfo", "set", "--json").OK().JSON(&info)
		for key, want := range map[string]any{
			"name": "set", "fileset": "set", "path": v.FeedPath("set"), "state": "active",
			"pending": 1.0, "last_seq": 3.0, "acked_seq": 2.0,
		} {
			harness.Equal(t, key, info[key], want)
		}
	})
}

func TestAbortSizeStopsRecordingUntilResume(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, other := startWithFeed(t, mode, "create")
		feed := v.NewFeed(format.Global, "--mask", "create", "--abort-size", "2")
		v.Touch("a", "b")
		v.Peek(other)
		harness.Equal(t, "state at the limit", v.FeedInfo(feed).State(), "active")
		v.Touch("c", "d", "e")
		harness.Equal(t, "entries of another feed", len(v.Peek(other)), 5)
		harness.Equal(t, "state over the limit", v.FeedInfo(feed).State(), "aborted")
		if r := v.Lfs("status"); !strings.Contains(r.Stdout, "aborted") {
			t.Errorf("the abort does not show in %v", r)
		}
		v.Expect(feed, "create a", "create b", "create c", "aborted")
		v.Touch("f")
		v.Expect(feed)

		// With a reader attached, the rescan cannot abort the feed again.
		r := v.OpenFeed(feed, llapi.ReadOptions{})
		v.Lfs("feed", "resume", feed).OK()
		entries := next(t, r, 1)
		for entries[len(entries)-1].Event != format.EventGapEnd {
			entries = append(entries, next(t, r, 1)...)
		}
		harness.Equal(t, "number of the gap", entries[0].Seq, 5)
		wantAmong(t, rescanned(t, v, entries), "d", "e", "f")
		v.Touch("g")
		harness.WantLines(t, "after the resume", v.Briefs(next(t, r, 1)), []string{"create g"})
	})
}

func TestAbortSizeCountsOnlyUnconsumedEntries(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		feed := v.NewFeed(format.Global, "--mask", "create", "--abort-size", "2")
		for _, name := range harness.Numbered("f", 5) {
			v.Touch(name)
			v.Expect(feed, "create "+name)
		}
	})
}

func TestAbortSizeSparesABurstButNotAStalledReader(t *testing.T) {
	t.Parallel()
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		feed := v.NewFeed(format.Global, "--mask", "create", "--abort-size", "5")
		r := v.OpenFeed(feed, llapi.ReadOptions{})
		began := time.Now()
		v.Touch(harness.Numbered("f", 50)...)
		harness.WantSeqs(t, harness.OfType(next(t, r, 50), format.TypeCreate), 1, 50)
		harness.WaitFor(t, "the abort", func() bool { return v.FeedInfo(feed).Aborted })
		if waited := time.Since(began); waited < 10*time.Second {
			t.Errorf("aborted after only %v", waited)
		}
		harness.WantLines(t, "the last entry", v.Briefs(next(t, r, 1)), []string{"aborted"})
	})
}

func TestEntryTimeoutCancelsOldEntries(t *testing.T) {
	t.Parallel()
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, patient := startWithFeed(t, mode, "create")
		feed := v.NewFeed(format.Global, "--mask", "create", "--entry-timeout", "2")
		began := time.Now()
		v.Touch("a", "b", "c")
		harness.WaitFor(t, "the entries to expire", func() bool { return v.FeedInfo(feed).Expired == 3 })
		if waited := time.Since(began); waited < 2*time.Second {
			t.Errorf("expired after only %v", waited)
		}
		harness.Equal(t, "pending", v.FeedInfo(feed).Pending(), 0)
		r := v.OpenFeed(feed, llapi.ReadOptions{})
		v.Touch("d")
		harness.WantSeqs(t, next(t, r, 1), 4, 4)
		v.Expect(patient, "create a", "create b", "create c", "create d")
	})
}

func TestAbortTimeoutDestroysOnlyANeglectedFeed(t *testing.T) {
	t.Parallel()
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		idle := v.NewFeed(format.Global, "--mask", "rename", "--abort-timeout", "1s")
		consumed := v.NewFeed(format.Global, "--mask", "create", "--abort-timeout", "3s")
		neglected := v.NewFeed(format.Global, "--mask", "create", "--abort-timeout", "4s")
		r := v.OpenFeed(neglected, llapi.ReadOptions{})
		began := time.Now()
		v.Touch("a")
		v.Expect(consumed, "create a")
		next(t, r, 1)
		_, err := r.Next(harness.Context(t))
		if waited := time.Since(began); !errors.Is(err, io.EOF) || waited < 4*time.Second {
			t.Errorf("got %v after %v, want end of file after the timeout", err, waited)
		}
		v.Lfs("feed", "getinfo", neglected).Fails(unix.ENOENT, neglected)
		for _, feed := range []string{idle, consumed} {
			harness.Equal(t, "state of "+feed, v.FeedInfo(feed).State(), "active")
		}
	})
}
