package undo

import (
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

// cost is the time that passed, and the CPU time of the server and the command.
type cost struct{ wall, cpu time.Duration }

// clockOf is the id of the clock that counts a process's CPU time.
func clockOf(pid int32) int32 { return ^pid<<3 | 2 }

func (v *volume) measure(total *cost, cmd *exec.Cmd) {
	v.t.Helper()
	v.used() // It syncs, so that earlier writes are not paid for here.
	clock := clockOf(int32(v.Status().PID))
	var before, after unix.Timespec
	harness.Check(v.t, unix.ClockGettime(clock, &before))
	began := time.Now()
	harness.Spawn(v.t, cmd).WaitUpTo(v.Timeout).OK()
	total.wall += time.Since(began)
	harness.Check(v.t, unix.ClockGettime(clock, &after))
	total.cpu += time.Duration(after.Nano()-before.Nano()) + cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
}

// BenchmarkGoSources unpacks Go's sources into a mount with a feed, without and with
// undo, and rolls their removal back.
func BenchmarkGoSources(b *testing.B) {
	sources, archive := trees.GoSources(b), filepath.Join(harness.Scratch(b), "src.tar")
	harness.Run(b, exec.Command("tar", "-cf", archive, "-C", filepath.Dir(sources), "src")).OK()
	for _, kind := range []string{harness.Ext4, harness.XFS} {
		b.Run(kind, func(b *testing.B) {
			mount := func() *volume {
				v := newVolume(b, harness.Options{FS: harness.NewFS(b, kind, 0), Timeout: 10 * time.Minute})
				v.Start()
				v.NewFeed(format.Global)
				return v
			}
			var without, with, rollback cost
			for b.Loop() {
				v := mount()
				v.measure(&without, v.Script(`tar -xf "$1"`, archive))
				v.Stop()

				v = mount()
				v.undoOn(format.Global)
				v.measure(&with, v.Script(`tar -xf "$1"`, archive))
				v.Lfs("epoch", "mark", "m").OK()
				v.measure(&cost{}, v.Script("rm -rf src"))
				v.measure(&rollback, v.Command("lfs", "rollback", "--to", "m", "--yes"))
				v.Stop()
			}
			b.ReportMetric(0, "ns/op")
			for name, c := range map[string]cost{"unpack": without, "undo-unpack": with, "rollback": rollback} {
				b.ReportMetric(c.wall.Seconds()/float64(b.N), name+"-s")
				b.ReportMetric(c.cpu.Seconds()/float64(b.N), name+"-cpu-s")
			}
			b.ReportMetric(100*(with.wall.Seconds()/without.wall.Seconds()-1), "undo-adds-%")
			b.ReportMetric(100*(with.cpu.Seconds()/without.cpu.Seconds()-1), "undo-adds-cpu-%")
		})
	}
}

// BenchmarkDeleteGiB reports the space that deleting 1 GiB takes under undo.
func BenchmarkDeleteGiB(b *testing.B) {
	for _, kind := range []string{harness.Ext4, harness.XFS} {
		b.Run(kind, func(b *testing.B) {
			opts := harness.Options{FS: harness.NewFS(b, kind, 3<<30), Timeout: 10 * time.Minute}
			v := start(b, opts, "dd if=/dev/zero of=big bs=1M count=1024 status=none")
			v.Lfs("epoch", "mark", "m").OK()
			var extra int64
			var removal cost
			for b.Loop() {
				before := v.used()
				v.measure(&removal, v.Script("rm big"))
				extra = max(extra, v.used()-before)
				v.rollback("", "m", "--yes").OK()
				harness.Equal(b, "the size afterwards", v.Stat("big").Size, 1<<30)
			}
			b.ReportMetric(float64(removal.wall)/float64(b.N), "ns/op")
			b.ReportMetric(float64(extra), "extra-bytes")
		})
	}
}
