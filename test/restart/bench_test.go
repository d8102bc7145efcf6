package restart

import (
	"fmt"
	"os"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// BenchmarkPause reports the longest that a writer has waited in any of the restarts.
func BenchmarkPause(b *testing.B) {
	for _, c := range []struct {
		cached int
		undo   bool
	}{{0, false}, {0, true}, {49_000, false}, {1_000_000, false}} {
		b.Run(fmt.Sprintf("cached=%d,undo=%v", c.cached, c.undo), func(b *testing.B) {
			v := harness.New(b, harness.Options{FS: harness.NewFS(b, harness.XFS, 16<<30)})
			eachFile(b, v, c.cached, func(path string) error { return os.WriteFile(path, nil, 0o644) })
			v.Start()
			feed := v.NewFeed(format.Global)
			if c.undo {
				v.Lfs("undo", "on", format.Global).OK()
			}
			v.Mkdir("work")
			writer := harness.Writer{Process: v.Child(harness.Root, "writer", v.Path("work"), "1ms"), Dir: "work"}
			for b.Loop() {
				eachFile(b, v, c.cached, lookUp)
				writer.AwaitRound()
				v.Lfs("restart").OK()
			}
			writer.AwaitRound()
			pause := writer.Finish(b, v, func() []format.Entry { return v.Drain(feed) })
			b.ReportMetric(float64(pause.Milliseconds()), "longest-pause-ms")
		})
	}
}
