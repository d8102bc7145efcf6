package cluster

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// cpuTime is that of running processes.
func cpuTime(t testing.TB, processes ...*harness.Process) (total time.Duration) {
	for _, p := range processes {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.PID()))
		harness.Check(t, err)
		_, rest, _ := strings.Cut(string(stat), ") ")
		for _, hundredths := range strings.Fields(rest)[11:13] {
			d, err := time.ParseDuration(hundredths + "0ms")
			harness.Check(t, err)
			total += d
		}
	}
	return total
}

// BenchmarkNATSSink times `lfs sink nats --drain` on a backlog of 200,000 entries, and then
// `feedcat --url --json`. The brokers share the cores and the disk.
func BenchmarkNATSSink(b *testing.B) {
	for _, setup := range []struct {
		count int
		sync  string
	}{{1, "2m"}, {3, "2m"}, {3, "always"}} {
		count := setup.count
		b.Run(fmt.Sprintf("brokers=%d,sync=%s", count, setup.sync), func(b *testing.B) {
			brokers := newBrokers(b, count, "", "sync_interval: "+setup.sync)
			v := harness.Start(b, harness.Options{FS: harness.NewFS(b, harness.Tmpfs, 4<<30), Timeout: time.Hour})
			feed := v.NewFeed(format.Global)
			startSink(b, v, brokers, feed, "--drain").Wait().OK()
			var entries uint64
			var publishing, reading, brokerCPU, sinkCPU time.Duration
			for round := 0; b.Loop(); round++ {
				for _, dir := range harness.Numbered(fmt.Sprint("round", round, "/directory"), 500) {
					v.Mkdir(dir)
					for _, file := range harness.Numbered("/some-file-", 100) {
						v.Write(dir+file, "text")
					}
				}
				entries += v.FeedInfo(feed).Pending()
				cmd := v.Command("lfs", "sink", "nats", feed, "--url", brokers.url(), "--drain")
				brokerCPU -= cpuTime(b, brokers.servers...)
				began := time.Now()
				harness.Spawn(b, cmd).WaitUpTo(10 * time.Minute).OK()
				publishing += time.Since(began)
				brokerCPU += cpuTime(b, brokers.servers...)
				sinkCPU += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
				began = time.Now()
				v.RunAs(harness.Root, "sh", "-c", `"$0" --url "$1" --json --drain >/dev/null`, harness.Built(b, "bin/feedcat"), brokers.url()).OK()
				reading += time.Since(began)
			}
			state := brokers.stream().State
			harness.Equal(b, "the messages", state.Msgs, entries)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(entries)/publishing.Seconds(), "entries/s")
			b.ReportMetric(float64(entries)/reading.Seconds(), "read/s")
			b.ReportMetric(float64(sinkCPU.Microseconds())/float64(entries), "sink-µs/entry")
			b.ReportMetric(float64(brokerCPU.Microseconds())/float64(entries)/float64(count), "broker-µs/entry")
			b.ReportMetric(float64(state.Bytes)/float64(entries), "bytes/entry")
		})
	}
}

// BenchmarkSmallBatches publishes each entry alone, as a quiet server does, to brokers that sync.
func BenchmarkSmallBatches(b *testing.B) {
	brokers, v := newBrokers(b, 3, "", "sync_interval: always"), harness.Start(b, harness.Options{Timeout: time.Hour})
	feed := v.NewFeed(format.Global, "--mask", "create")
	startSink(b, v, brokers, feed, "--interval", "0")
	const batches = 500
	var used time.Duration
	for round := 0; b.Loop(); round++ {
		used -= cpuTime(b, brokers.servers...)
		for _, name := range harness.Numbered(fmt.Sprint("round", round), batches) {
			v.Touch(name)
			drained(b, v, feed)
		}
		used += cpuTime(b, brokers.servers...)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(used.Microseconds())/3/batches/float64(b.N), "broker-µs/batch")
}
