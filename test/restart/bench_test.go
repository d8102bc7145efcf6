package restart

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// BenchmarkPause reports the longest that a writer has waited in any of the restarts.
func BenchmarkPause(b *testing.B) {
	for _, c := range []struct {
		cached, open, members int
		undo                  bool
	}{{}, {undo: true}, {cached: 49_000}, {cached: 500_000}, {open: 10_000}, {members: 200_000}, {members: 1_000_000}} {
		b.Run(fmt.Sprintf("cached=%d,open=%d,members=%d,undo=%v", c.cached, c.open, c.members, c.undo), func(b *testing.B) {
			v := harness.New(b, harness.Options{FS: harness.NewFS(b, harness.XFS, 16<<30), Timeout: 20 * time.Minute})
			paths := makeFiles(b, v, max(c.cached, c.members))
			v.Start()
			if c.members > 0 {
				harness.Check(b, v.Client().FilesetNew(b.Context(), "large", paths...))
				v.Restart() // Naming the files has made the kernel cache them.
			}
			for _, name := range harness.Numbered("open", c.open) {
				v.Open(name, os.O_WRONLY|os.O_CREATE)
			}
			feed := v.NewFeed(format.Global, "--abort-size", "0")
			if c.undo {
				v.Lfs("undo", "on", format.Global).OK()
			}
			v.Mkdir("work")
			writer := harness.Writer{Process: v.Child(harness.Root, "writer", v.Path("work"), "5ms"), Dir: "work"}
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
