package commands

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// startWithEntries returns a volume whose feed holds the creation of each name.
func startWithEntries(t *testing.T, mode harness.Mode, names ...string) (v *harness.Volume, feed string) {
	t.Helper()
	v = harness.Start(t, harness.Options{Mode: mode})
	feed = v.NewFeed(format.Global, "--mask", "create")
	v.Touch(names...)
	return v, feed
}

var nameField = regexp.MustCompile(` name=\S*/(\S+) `)

// wantNames checks the last components of the names in feedcat's lines.
func wantNames(t *testing.T, r harness.Result, want ...string) {
	t.Helper()
	var got []string
	for _, line := range r.Lines() {
		match := nameField.FindStringSubmatch(line)
		if match == nil {
			t.Fatalf("no name in %q", line)
		}
		got = append(got, match[1])
	}
	harness.WantLines(t, fmt.Sprint(r.Args), got, want)
}

func TestFeedcatFormats(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithEntries(t, mode, "a")
		host, err := os.Hostname()
		harness.Check(t, err)
		want := fmt.Sprintf("logid=1 cookie=0 type=CREATE rc=0 name=%s fid=%v source=%s@lo uid=root ", v.Path("a"), v.FID("a"), host)
		if line := v.Feedcat(feed, "--drain", "--peek").OK().Text(); !strings.HasPrefix(line, want) {
			t.Errorf("got  %q\nwant %q...", line, want)
		}

		var object map[string]any
		v.Feedcat(feed, "--drain", "--json").OK().JSON(&object)
		for key, want := range map[string]any{
			"seq": 1.0, "volume": v.Name, "feed": feed, "type": "create", "result": 0.0, "kind": "file",
			"path": v.Path("a"), "fid": v.FID("a").String(), "parent_fid": v.FID(".").String(),
			"uid": 0.0, "gid": 0.0, "pid": float64(os.Getpid()),
		} {
			harness.Equal(t, key, object[key], want)
		}
		_, err = time.Parse(time.RFC3339Nano, fmt.Sprint(object["time"]))
		harness.Check(t, err)
	})
}

func TestFeedcatAcknowledgesWhatItPrinted(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithEntries(t, mode, "a", "b", "c", "d")
		wantNames(t, v.Feedcat(feed, "--drain", "--peek").OK(), "a", "b", "c", "d")
		wantNames(t, v.Feedcat(feed, "--count", "2").OK(), "a", "b")

		full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
		harness.Check(t, err)
		defer full.Close()
		cmd := v.Command("feedcat", feed, "--drain")
		cmd.Stdout = full
		harness.Run(t, cmd).Fails(unix.ENOSPC)

		wantNames(t, v.Feedcat(v.FeedPath(feed), "--drain").OK(), "c", "d")
		wantNames(t, v.Feedcat(feed, "--drain").OK())
	})
}

func TestFeedcatFollows(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithEntries(t, mode)
		follow := func(name string, end func(p *harness.Process)) harness.Result {
			t.Helper()
			p := harness.Spawn(t, v.Command("feedcat", feed))
			harness.WaitFor(t, "feedcat to attach", func() bool { return v.FeedInfo(feed).HasReader })
			v.Feedcat(feed).Fails(unix.EBUSY, feed)
			v.Touch(name)
			p.WaitForOutput(v.Path(name))
			harness.WaitFor(t, "the acknowledgement", func() bool { return v.FeedInfo(feed).Pending() == 0 })
			end(p)
			r := p.Wait()
			wantNames(t, r, name)
			return r
		}
		follow("interrupted", func(p *harness.Process) { p.Signal(unix.SIGINT) }).OK()
		follow("destroyed", func(*harness.Process) { v.Lfs("feed", "destroy", feed).OK() }).OK()
		feed = v.NewFeed(format.Global, "--mask", "create")
		follow("stopped", func(*harness.Process) { v.Stop() }).Fails(unix.ENOTCONN)
	})
}

func TestFeedcatMergesInEpochOrder(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, creations := startWithEntries(t, mode)
		renames := v.NewFeed(format.Global, "--mask", "rename")
		var want []string
		for _, name := range harness.Numbered("f", 5) {
			v.Touch(name)
			v.Peek(creations) // This ends the epoch.
			v.Rename(name, name+".new")
			v.Peek(renames)
			want = append(want, name, name+".new")
		}
		wantNames(t, v.Feedcat(renames, creations, "--drain").OK(), want...)
		v.Expect(creations)
		v.Expect(renames)
	})
}

func TestFeedcatColoursOnlyATerminal(t *testing.T) {
	harness.NeedTools(t, "script")
	v, feed := startWithEntries(t, harness.Mount, "a")
	coloured := func(command string) bool {
		cmd := v.Command("script", "-qec", command, "/dev/null")
		cmd.Env = append(cmd.Env, "TERM=xterm", "SHELL=/bin/sh", "FEEDCAT="+harness.Built(t, "bin/feedcat"), "FEED="+feed)
		out := harness.Run(t, cmd).OK().Stdout
		harness.Equal(t, "an entry from "+command, strings.Contains(out, "logid=1"), true)
		return strings.Contains(out, "\x1b[")
	}
	const feedcat = `"$FEEDCAT" "$FEED" --drain --peek`
	harness.Equal(t, "colour on a terminal", coloured(feedcat), true)
	harness.Equal(t, "colour with NO_COLOR", coloured("NO_COLOR=1 "+feedcat), false)
	harness.Equal(t, "colour in a pipe", coloured(feedcat+" | cat"), false)
}
