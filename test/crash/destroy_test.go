package crash

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/test/harness"
)

// BenchmarkDestroyTenMillionEntries times lfs feed destroy, and how long the space
// then takes to return. It needs 3 GB in the temporary directory.
func BenchmarkDestroyTenMillionEntries(b *testing.B) {
	const entries = 10_000_000
	for range b.N {
		b.StopTimer()
		v := harness.Start(b, harness.Options{
			State: filepath.Join(harness.Scratch(b), "state"), Flags: []string{"--max-log", "16G"}, Timeout: 20 * time.Minute,
		})
		feed := v.NewFeed(format.Global, "--mask", "attrib")
		v.Stop()
		addEntries(b, v, entries)
		v.Start()
		if pending := v.FeedInfo(feed).Pending(); pending < entries {
			b.Fatalf("the feed has %d entries", pending)
		}
		b.ReportMetric(float64(v.Status().LogBytes>>20), "log-MiB")

		start := time.Now()
		b.StartTimer()
		v.Lfs("feed", "destroy", feed).OK()
		b.StopTimer()
		harness.WaitFor(b, "the space to return", func() bool { _, files := diskUse(b, v); return files <= 2 })
		b.ReportMetric(time.Since(start).Seconds(), "s-until-freed")
	}
}

// addEntries writes straight to the log of a stopped volume, for its first feed.
func addEntries(b *testing.B, v *harness.Volume, n int) {
	open := func(path string) *os.File {
		f, err := os.Open(path)
		harness.Check(b, err)
		return f
	}
	top := open(v.Dir)
	state := open(v.StateDir())
	logs := open(filepath.Join(v.StateDir(), "log"))
	defer func() { top.Close(); state.Close(); logs.Close() }()
	snap, err := store.Read(int(state.Fd()))
	harness.Check(b, err)
	files, err := tree.New(int(top.Fd()), v.Dir)
	harness.Check(b, err)
	defer files.Close()
	log, err := changelog.Open(changelog.Config{
		FS: llog.DirFS(logs), UUID: llog.UUID(snap.Volume().UUID), Tree: files, MaxLog: 16 << 30,
	})
	harness.Check(b, err)
	consumer := &changelog.Consumer{ID: 1, Set: &fileset.Set{}, Policy: format.Policy{Mask: format.MaskAttrib}}
	harness.Check(b, log.Recover([]*changelog.Consumer{consumer}, changelog.Circumstances{}))

	steps := make([]changelog.Step, 1000)
	for i := range steps {
		steps[i].Event = &changelog.Event{Entry: format.Entry{
			Type: format.TypeAttrib, Path: v.Path("file"), Changed: format.ChangedMode,
		}}
	}
	for range n / len(steps) {
		harness.Check(b, log.Finish(steps...))
	}
	harness.Check(b, log.Close(format.Now()))
}
