package feeds

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestDefinitionsSurviveARestart(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("a/cut/back")
		v.NewFileset("set", "a", "a/cut/back")
		v.Lfs("fileset", "remove", "set", v.Path("a/cut")).OK()
		v.NewFileset("gone")
		v.Lfs("feed", "destroy", v.NewFeed("gone")).OK()
		v.Lfs("fileset", "destroy", "gone").OK()
		feed := v.NewFeed("set", "--mask", "create", "--exclude", "*.tmp")
		tuned := v.NewFeed("set", "--mask", "link", "--entry-timeout", "2h", "--abort-timeout", "7d", "--abort-size", "77",
			"--ratelimit", "--user", "5", "--owner", "6")
		uuid := v.FeedInfo(tuned).UUID
		v.Restart()

		info := v.FeedInfo(tuned)
		harness.Equal(t, "policy", fmt.Sprint(info.Policy), fmt.Sprint(format.Policy{
			Mask: format.MaskLink, EntryTimeout: 2 * time.Hour, AbortTimeout: 7 * 24 * time.Hour, AbortSize: 77,
			RateLimit: true, Users: []uint32{5},
		}))
		harness.Equal(t, "owner", info.Owner, 6)
		harness.Equal(t, "UUID", info.UUID, uuid)
		v.Lfs("feed", "getinfo", "gone").Fails(unix.ENOENT)
		v.Lfs("fileset", "getinfo", "gone").Fails(unix.ENOENT)
		wantMembers(t, v, "set", "a", "a/cut pruned", "a/cut/back")
		v.Drain(feed)
		v.Touch("f", "a/f", "a/f.tmp", "a/cut/f", "a/cut/back/f")
		v.Expect(feed, "create a/f", "create a/cut/back/f")
	})
}

func TestTimeSpentStoppedIsAGap(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("in/sub")
		v.Touch("in/sub/doomed")
		v.NewFileset("set", "in")
		feed := v.NewFeed("set", "--mask", "create")
		v.Touch("in/consumed")
		v.Drain(feed)
		v.Touch("in/pending")
		pending := v.Peek(feed)[0]
		v.Stop()
		v.Touch("in/unseen", "outside")
		v.Remove("in/sub/doomed")
		v.Start()

		entries := v.Drain(feed)
		names := rescanned(t, v, entries[min(1, len(entries)):])
		harness.Equal(t, "the pending entry", entries[0], pending)
		wantAmong(t, names, "in", "in/sub", "in/unseen")
		if slices.Contains(names, "outside") {
			t.Errorf("the rescan left the fileset: %q", names)
		}
		harness.Equal(t, "gaps", v.FeedInfo(feed).Gaps, 1)
	})
}

func TestRescanReportsAWholeFileset(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("in/cut", "in/sub")
		v.Touch("in/a", "in/a.tmp", "in/cut/b", "in/sub/c", "outside")
		v.NewFileset("set", "in")
		v.Lfs("fileset", "remove", "set", v.Path("in/cut")).OK()
		feed, other := v.NewFeed("set", "--mask", "link", "--exclude", "*.tmp"), v.NewFeed("set")
		v.Lfs("feed", "rescan", feed).OK()
		harness.WantLines(t, "rescan", rescanned(t, v, v.Drain(feed)), []string{"in", "in/a", "in/sub", "in/sub/c"})
		v.Expect(other)
	})
}

func TestFeedsResumeAtTheirOwnPlacesAfterAKill(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		acks := map[string]format.Seq{"ahead": 1000, "behind": 10}
		for feed := range acks {
			v.NewFeed(format.Global, "--mask", "create", "--name", feed)
		}
		v.Touch(harness.Numbered("f", 1200)...)
		var seen []format.Entry
		for feed, seq := range acks {
			r := v.OpenFeed(feed, llapi.ReadOptions{})
			seen = next(t, r, 1200)
			harness.Check(t, r.Ack(seq))
			harness.Check(t, r.Close())
		}
		v.Crash()
		for feed, seq := range acks {
			again := harness.OfType(v.Drain(feed), format.TypeCreate)
			harness.WantSeqs(t, again, seq+1, 1200)
			harness.Equal(t, "first entry of "+feed, again[0], seen[seq])
		}
	})
}

func TestKilledMountLeavesNoGap(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		v.Touch("before")
		v.Crash()
		v.Touch("after")
		harness.WantSeqs(t, v.Expect(feed, "create before", "create after"), 1, 2)
	})
}

func TestAbortedFeedStaysAbortedAfterAKill(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		feed := v.NewFeed(format.Global, "--mask", "create", "--abort-size", "1")
		v.Touch("a", "b", "c")
		harness.WaitFor(t, "the abort", func() bool { return v.FeedInfo(feed).Aborted })
		v.Crash()
		v.Touch("d")
		v.Expect(feed, "create a", "create b", "aborted")
		harness.Equal(t, "state", v.FeedInfo(feed).State(), "aborted")
	})
}
