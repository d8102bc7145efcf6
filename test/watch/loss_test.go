package watch

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestOverflowIsAGap(t *testing.T) {
	text, err := os.ReadFile("/proc/sys/fs/fanotify/max_queued_events")
	harness.Check(t, err)
	limit, err := strconv.Atoi(strings.TrimSpace(string(text)))
	harness.Check(t, err)
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	m := newMirror(t, v)
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	v.Mkdir("a/b", "doomed")
	m.wantTree(v.Drain(feed))
	v.Paused(func() {
		v.Touch("a/b/queued")
		outside(t, v).Touch(harness.Numbered("f", min(limit, 100_000))...)
		v.Rename("a", "z")
		v.Touch("z/b/dropped")
		v.Remove("doomed")
	})
	entries := v.Drain(feed)
	m.wantTree(entries)
	wantAmong(t, v.Briefs(entries), "gap", "write z/b/queued rescan", "write z/b/dropped rescan", "gap_end")
	if r := v.Lfs("status").OK(); !strings.Contains(r.Stdout, "faster than") {
		t.Errorf("the loss does not show in %v", r)
	}
	v.Touch("z/b/later")
	v.Expect(feed, "create z/b/later")
}

func TestKillIsAGap(t *testing.T) {
	v := harness.Start(t, harness.Options{Mode: harness.Watch, FS: harness.NewFS(t, harness.Ext4, 0)}) // Linux 5.10 cannot watch a tmpfs.
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("recorded")
	v.Peek(feed)
	v.Paused(func() {
		v.Touch("queued")
		v.Kill()
	})
	v.Touch("unseen")
	v.Start()
	wantAmong(t, v.Briefs(v.Drain(feed)), "create recorded", "gap", "write queued rescan", "write unseen rescan", "gap_end")
}

func TestFullLogIsAGapAndStopsNobody(t *testing.T) {
	disk := harness.NewTree(t, harness.NewFS(t, harness.Tmpfs, 8<<20).Dir)
	v := harness.Start(t, harness.Options{Mode: harness.Watch, State: disk.Path("state"), Flags: []string{"--max-log", "2M"}})
	feed := v.NewFeed(format.Global, "--mask", "create")
	harness.WantErrno(t, "filling the disk", os.WriteFile(disk.Path("filler"), make([]byte, 8<<20), 0o600), unix.ENOSPC)
	dir := strings.Repeat(strings.Repeat("d", 250)+"/", 8)
	v.Mkdir(dir)
	names := harness.Numbered(dir+"f", 400)
	v.Touch(names...)
	harness.Equal(t, "gaps while the disk is full", v.FeedInfo(feed).Gaps, 1)
	v.Touch("last")
	harness.Equal(t, "gaps after more is lost", v.FeedInfo(feed).Gaps, 1)

	disk.Remove("filler")
	var seen []string
	harness.WaitFor(t, "the end of the gap", func() bool {
		for _, e := range v.Drain(feed) {
			seen = append(seen, v.Rel(e.Path), string(e.Event))
		}
		return slices.Contains(seen, string(format.EventGapEnd))
	})
	wantAmong(t, seen, append(names, "last")...)
}

func TestSwitchingModes(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	m := newMirror(t, v)
	v.Start()
	v.Mkdir("in")
	v.NewFileset("set", "in")
	all, some := v.NewFeed(format.Global, "--mask", "replicate"), v.NewFeed("set", "--mask", "create")
	fid := v.FID("in")
	for i, step := range []struct {
		end  func()
		next harness.Mode
	}{{v.Stop, harness.Mount}, {v.Stop, harness.Watch}, {v.Kill, harness.Mount}, {v.Kill, harness.Watch}} {
		name := "in/" + strconv.Itoa(i)
		v.Touch(name + "pending")
		pending := v.Peek(some)
		step.end()
		if v.Mode, v.Flags = step.next, nil; v.Mode == harness.Mount {
			v.Flags = []string{"--force"} // The mirror has the directory open.
		}
		v.Start()
		entries := v.Drain(some)
		harness.Equal(t, "the unread entry", entries[0], pending[0])
		harness.Equal(t, "the entry after it", entries[1].Event, format.EventGap)
		v.Touch(name+"new", "out"+strconv.Itoa(i))
		f := v.OpenFeedFile(some, 0)
		harness.WantLines(t, "the feed file", v.Briefs(f.Read(format.MaxEntrySize)), []string{"create " + name + "new"})
		f.Close()
		harness.Equal(t, "FID", v.FID("in"), fid)
	}
	harness.WantLines(t, "mounts on the directory", harness.MountsBelow(t, v.Dir), nil)
	m.wantTree(v.Drain(all))
}
