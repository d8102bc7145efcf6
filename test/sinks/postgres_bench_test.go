package sinks

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/test/harness"
)

const (
	benchDirs        = 2500
	benchFilesPerDir = 20
)

// BenchmarkPostgresSink times `lfs sink postgres --drain` on a backlog: 50,000 files
// are written, and then a tenth of them renamed and a tenth deleted. PostgreSQL has
// its default settings. The CPU figures hold on a busy machine too.
func BenchmarkPostgresSink(b *testing.B) {
	for _, mask := range []string{"file", "replicate"} {
		b.Run("mask="+mask, func(b *testing.B) {
			d, v := startFastDatabase(b, newCluster(b, "fsync=on"), mask, time.Hour)
			d.drain()
			var entries uint64
			var sinkCPU, databaseCPU, serverCPU time.Duration
			server := int(v.Status().PID)
			for round := 0; b.Loop(); round++ {
				b.StopTimer()
				fillBacklog(v, fmt.Sprint("round", round))
				entries += v.FeedInfo(d.feed).Pending()
				cmd := d.command("--drain")
				databaseCPU -= d.cpuTime()
				serverCPU -= cpuTime(b, server)
				b.StartTimer()
				harness.Spawn(b, cmd).WaitUpTo(10 * time.Minute).OK()
				b.StopTimer()
				databaseCPU += d.cpuTime()
				serverCPU += cpuTime(b, server)
				sinkCPU += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
				b.StartTimer()
			}
			b.ReportMetric(float64(entries)/b.Elapsed().Seconds(), "entries/s")
			for name, cpu := range map[string]time.Duration{"sink": sinkCPU, "database": databaseCPU, "server": serverCPU} {
				b.ReportMetric(float64(cpu.Microseconds())/float64(entries), name+"-µs/entry")
			}
			d.wantEachEntryOnce()
			d.wantTree()
		})
	}
}

func fillBacklog(v *harness.Volume, top string) {
	dirs, files := harness.Numbered(top+"/directory", benchDirs), harness.Numbered("/some-file-", benchFilesPerDir)
	for _, dir := range dirs {
		v.Mkdir(dir)
		for _, file := range files {
			v.Write(dir+file, "text")
		}
	}
	for _, dir := range dirs {
		for i := 0; i < len(files); i += 10 {
			v.Rename(dir+files[i], dir+files[i]+".old")
			v.Remove(dir + files[i+1])
		}
	}
}

// cpuTime is that of the cluster's finished connections, once the sinks' are among them.
func (c *cluster) cpuTime() time.Duration {
	harness.WaitFor(c.t, "the sink's connection to end", func() bool {
		children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", c.server.PID()))
		harness.Check(c.t, err)
		return c.number(`SELECT count(*) FROM pg_stat_activity WHERE application_name <> 'lfs sink'`) == len(strings.Fields(string(children)))
	})
	return cpuTime(c.t, c.server.PID())
}

// cpuTime is that of a process and of the children that it has waited for.
func cpuTime(t testing.TB, pid int) (total time.Duration) {
	t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	harness.Check(t, err)
	_, rest, _ := strings.Cut(string(stat), ") ")
	for _, hundredths := range strings.Fields(rest)[11:15] {
		d, err := time.ParseDuration(hundredths + "0ms")
		harness.Check(t, err)
		total += d
	}
	return total
}
