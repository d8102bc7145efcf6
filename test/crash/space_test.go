package crash

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// bulkyDir makes a deep directory, whose paths fill a log with few operations.
func bulkyDir(v *harness.Volume, top string) string {
	dir := top + strings.Repeat("/"+strings.Repeat("x", 250), 12)
	v.Mkdir(dir)
	return dir + "/"
}

// fillDisk takes every block that is left, around the volume, and returns the file that has them.
func fillDisk(t *testing.T, disk *harness.FS) string {
	t.Helper()
	f, err := os.Create(filepath.Join(disk.Dir, "ballast"))
	harness.Check(t, err)
	defer f.Close()
	for size, step := int64(0), int64(64<<20); step >= 4096; {
		if err := unix.Fallocate(int(f.Fd()), 0, size, step); errors.Is(err, unix.ENOSPC) {
			step /= 2
		} else {
			harness.Check(t, err)
			size += step
		}
	}
	return f.Name()
}

func TestFullDisk(t *testing.T) {
	for kind, size := range map[string]int64{harness.Ext4: 32 << 20, harness.XFS: 320 << 20} {
		t.Run(kind, func(t *testing.T) { fullDisk(t, harness.NewFS(t, kind, size)) })
	}
}

func fullDisk(t *testing.T, disk *harness.FS) {
	v := harness.Start(t, harness.Options{FS: disk, Flags: []string{"--max-log", "4M"}})
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	doomed := v.NewFeed(format.Global, "--mask", "attrib")
	dir := bulkyDir(v, "top")
	v.Touch(dir+"probe", "spare1", "spare2")
	ballast := fillDisk(t, disk)

	// A chmod takes no space of its own, so only the log can refuse it.
	chmod := func(n int) error { return unix.Chmod(v.Path(dir+"probe"), uint32(n%0o777+1)) }
	changes := 0
	for ; chmod(changes) == nil; changes++ {
		if changes > 500 {
			t.Fatal("the disk never fills")
		}
	}
	harness.WantErrno(t, "chmod", chmod(changes), unix.ENOSPC)
	harness.Equal(t, "mode after the refusal", int(v.Stat(dir+"probe").Mode&0o777), changes)
	harness.Equal(t, "status tells of it", hasProblem(v, "the log's disk is full"), true)

	v.Remove("spare1")
	v.Crash()
	v.Remove("spare2")
	v.Lfs("feed", "destroy", doomed).OK()
	entries := v.Drain(feed)
	harness.Equal(t, "entries after the acknowledgement", v.FeedInfo(feed).Pending(), 0)
	harness.Equal(t, "recorded changes", len(harness.OfType(entries, format.TypeAttrib)), changes)
	v.WantReplay(entries)
	harness.WaitFor(t, "consuming to make room", func() bool { return chmod(0) == nil })

	harness.Check(t, os.Remove(ballast))
	harness.WaitFor(t, "the problem to pass", func() bool { return len(v.Status().Problems) == 0 })
}

func TestFileThatFillsTheDiskCanBeDeleted(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 16<<20)})
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	harness.WantErrno(t, "writing", harness.Append(v.Path("big"), strings.Repeat("x", 16<<20)), unix.ENOSPC)
	entries := v.Drain(feed)
	wantWritesReported(t, v, entries)
	v.Remove("big")
	harness.WaitFor(t, "the space to return", func() bool { return unix.Mkdir(v.Path("after"), 0o755) == nil })
	v.WantReplay(append(entries, v.Drain(feed)...))
}

func TestMaxLogAbortsOnlyTheAbandonedFeed(t *testing.T) {
	const limit = 512 << 10
	v := harness.Start(t, harness.Options{Flags: []string{"--max-log", fmt.Sprint(limit)}})
	dir := bulkyDir(v, "top")
	abandoned := v.NewFeed(format.Global, "--mask", "create", "--name", "abandoned")
	busy := v.NewFeed(format.Global, "--mask", "create")
	quiet := v.NewFeed(format.Global, "--mask", "link")
	v.Symlink("target", "link")
	round := 0
	work := func() {
		round++
		names := harness.Numbered(fmt.Sprint(dir, round, "-"), 10)
		v.Touch(names...)
		harness.Equal(t, "entries of the busy feed", len(v.Drain(busy)), len(names))
	}
	for !v.FeedInfo(abandoned).Aborted {
		work()
		if round > 100 {
			t.Fatalf("the log has %d bytes, and nothing is aborted", v.Status().LogBytes)
		}
	}
	harness.Equal(t, "status tells of it", hasProblem(v, "feed abandoned is aborted") && hasNotice(v, "--max-log"), true)
	work()
	v.Expect(quiet, "link link")
	if used := v.Status().LogBytes; used > 2*limit {
		t.Errorf("the log grew to %d bytes", used)
	}

	entries := v.Drain(abandoned)
	harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
	harness.Equal(t, "place of the abort", indexOfEvent(entries, format.EventAborted), len(entries)-1)
	harness.WaitFor(t, "the log to shrink", func() bool { return v.Status().LogBytes < limit/2 })
}

// diskUse is what the log's files take, without the reserve.
func diskUse(t testing.TB, v *harness.Volume) (bytes int64, files int) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(v.StateDir(), "log", "*.llog"))
	harness.Check(t, err)
	for _, path := range paths {
		var st unix.Stat_t
		if unix.Stat(path, &st) == nil { // It may just have been dropped.
			bytes += st.Blocks * 512
			files++
		}
	}
	return bytes, files
}

func TestSpaceReturnsAroundAStalledFeed(t *testing.T) {
	disk := harness.NewFS(t, harness.Ext4, 64<<20)
	v := harness.Start(t, harness.Options{FS: disk, Backing: true, Flags: []string{"--max-log", "16M"}})
	dir := bulkyDir(v, "top")
	busy := v.NewFeed(format.Global, "--mask", "create")
	stalled := v.NewFeed(format.Global, "--mask", "link")
	var links []string
	for batch := range slices.Chunk(harness.Numbered(dir+"f", 800), 100) {
		v.Touch(batch...)
		name := fmt.Sprint("l", len(links))
		v.Symlink("target", name)
		links = append(links, "link "+name)
	}
	full, _ := diskUse(t, v)
	if full < 2<<20 {
		t.Fatalf("the log takes only %d bytes", full)
	}

	v.Drain(busy)
	harness.WaitFor(t, "consumed records to be punched out", func() bool { used, _ := diskUse(t, v); return used < 512<<10 })
	v.Crash()
	v.Expect(stalled, links...)
	harness.WaitFor(t, "empty logs to be dropped", func() bool { _, files := diskUse(t, v); return files == 1 })
}

func TestDestroyingAFeedFreesItsSpace(t *testing.T) {
	v := harness.Start(t, harness.Options{Backing: true})
	dir := bulkyDir(v, "top")
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch(harness.Numbered(dir+"f", 200)...)
	v.Lfs("feed", "destroy", feed).OK()
	harness.WaitFor(t, "the log to shrink", func() bool { used, _ := diskUse(t, v); return used < 64<<10 })
}
