package watch

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

// BenchmarkUnpack unpacks Go's source tree on ext4, in turn plain and watched, with a
// feed of every type. It reports medians, and fails unless each creation is in the feed.
func BenchmarkUnpack(b *testing.B) {
	harness.NeedTools(b, "go", "tar")
	work := harness.NewTree(b, harness.NewFS(b, harness.Tmpfs, 0).Dir)
	archive := work.Path("src.tar")
	listing := work.Shell(harness.Root, `tar cvf "$1" -C "$(go env GOROOT)/src/.." src`, archive).OK().Lines()

	samples := map[string][]float64{}
	note := func(unit string, value float64) { samples[unit] = append(samples[unit], value) }
	for b.Loop() {
		var wall, cpu [2]time.Duration
		for watched := range 2 {
			// A mark costs all of its file system, so each run has a new one.
			v := harness.New(b, harness.Options{Mode: harness.Watch, FS: harness.NewFS(b, harness.Ext4, 0), Timeout: time.Hour})
			if watched == 0 {
				wall[0], cpu[0] = unpack(b, v, archive)
			} else {
				harness.Run(b, v.Command("lfs", v.StartArgs()...)).OK()
				v.Adopt()
				feed, pid := v.NewFeed(format.Global), v.Status().PID
				before := cpuTime(b, pid)
				wall[1], cpu[1] = unpack(b, v, archive)
				v.Status() // It waits for the rest to be recorded.
				note("server-cpu-ms", (cpuTime(b, pid)-before).Seconds()*1e3)
				entries := v.Drain(feed)
				v.WantReplay(entries)
				harness.Equal(b, "creations", len(harness.OfType(entries, format.TypeCreate))+len(harness.OfType(entries, format.TypeLink)), len(listing))
				v.Stop()
			}
			v.FS.Unmount()
			harness.Check(b, os.Remove(v.FS.Image))
		}
		note("plain-ms", wall[0].Seconds()*1e3)
		note("watched-ms", wall[1].Seconds()*1e3)
		note("x-plain", wall[1].Seconds()/wall[0].Seconds())
		note("x-plain-tar-cpu", cpu[1].Seconds()/cpu[0].Seconds())
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range samples {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

func unpack(b *testing.B, v *harness.Volume, archive string) (wall, cpu time.Duration) {
	tar, began := exec.Command("tar", "xf", archive, "-C", v.Dir), time.Now()
	harness.Run(b, tar).OK()
	return time.Since(began), tar.ProcessState.UserTime() + tar.ProcessState.SystemTime()
}

// cpuTime adds up how long a process's threads have run.
func cpuTime(t testing.TB, pid uint32) time.Duration {
	var now unix.Timespec
	const scheduled = 2 // the kind of clock, as clock_getcpuclockid(3) makes it
	harness.Check(t, unix.ClockGettime(^int32(pid)<<3|scheduled, &now))
	return time.Duration(now.Nano())
}

// BenchmarkDelivery measures how long an idle server takes from a creation to its reader.
func BenchmarkDelivery(b *testing.B) {
	v := harness.New(b, harness.Options{Mode: harness.Watch, FS: harness.NewFS(b, harness.Ext4, 0)})
	harness.Run(b, v.Command("lfs", v.StartArgs()...)).OK()
	v.Adopt()
	r := v.OpenFeed(v.NewFeed(format.Global, "--mask", "create"), llapi.ReadOptions{})
	var times []time.Duration
	for b.Loop() {
		time.Sleep(20 * time.Millisecond) // To be idle.
		began := time.Now()
		v.Touch(fmt.Sprint(len(times)))
		_, err := r.Next(b.Context())
		harness.Check(b, err)
		times = append(times, time.Since(began))
	}
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2].Seconds()*1e3, "median-ms")
}
