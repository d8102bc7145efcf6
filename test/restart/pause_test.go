package restart

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

// processorTime returns how much of it a volume's server uses during work. Unlike the time on
// the clock, that hardly depends on what else the machine is doing.
func processorTime(t *testing.T, v *harness.Volume, work func()) time.Duration {
	const schedulerClock = 2 // CPUCLOCK_SCHED, as in clock_getcpuclockid(3)
	clock := ^int32(v.Status().PID)<<3 | schedulerClock
	var before, after unix.Timespec
	harness.Check(t, unix.ClockGettime(clock, &before))
	work()
	harness.Check(t, unix.ClockGettime(clock, &after))
	return time.Duration(after.Nano() - before.Nano())
}

// cheapestRestart returns the least processor time that one of several restarts has taken.
func cheapestRestart(t *testing.T, v *harness.Volume) time.Duration {
	least := time.Hour
	for range 3 {
		least = min(least, processorTime(t, v, func() { v.Lfs("restart").OK() }))
	}
	return least
}

// Users wait while the new program loads the filesets. The time that adding the members took
// says how fast this machine is. Decoding them once with encoding/json would add a seventh of it.
func TestALargeFilesetAddsLittleToThePause(t *testing.T) {
	v := harness.New(t, harness.Options{})
	paths := makeFiles(t, v, 80_000)
	v.Start()
	without := cheapestRestart(t, v)
	adding := processorTime(t, v, func() { harness.Check(t, v.Client().FilesetNew(t.Context(), "large", paths...)) })
	v.Restart() // Naming the files has made the kernel cache them.
	with := cheapestRestart(t, v)

	t.Logf("adding took %v; a restart took %v before, and %v after", adding, without, with)
	if with-without > adding/10 {
		t.Error("the fileset adds too much to a restart")
	}
	feed := v.NewFeed("large", "--mask", "delete")
	v.Touch("other")
	v.Remove("other", "59/file-999")
	v.Expect(feed, "unlink 59/file-999 last_link")
}
