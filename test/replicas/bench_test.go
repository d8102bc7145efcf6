package replicas

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

const benchLimit = 20 * time.Minute

func large(b *testing.B) harness.Options {
	return harness.Options{FS: harness.NewFS(b, harness.Ext4, 3<<30), Timeout: benchLimit}
}

// direct returns a replica that has yet to start, and will not use its wire.
func (s *site) direct(name string, opts harness.Options, flags ...string) *site {
	r := s.invite(name, format.Global, opts, flags...)
	r.Flags = append(r.Flags, "--master", s.listening())
	return r
}

func timed(work func()) time.Duration {
	unix.Sync() // So that earlier writes are not paid for here.
	began := time.Now()
	work()
	return time.Since(began)
}

func median(times []time.Duration) float64 {
	return slices.Sorted(slices.Values(times))[len(times)/2].Seconds()
}

// BenchmarkAgainstRsync copies 100,000 files of 1 to 8 KiB, and then changes one. rsync
// runs locally on the plain directory, with no network, encryption or sync to pay for.
func BenchmarkAgainstRsync(b *testing.B) {
	harness.NeedTools(b, "rsync")
	m := newMaster(b, large(b), "")
	m.stop()
	text := slices.Repeat([]byte("some text "), 1000)
	for i := range 100_000 {
		dir := fmt.Sprintf("%d/%d", i/10_000, i/100)
		if i%100 == 0 {
			m.Mkdir(dir)
		}
		harness.Check(b, os.WriteFile(m.Path(fmt.Sprintf("%s/f%d", dir, i)), text[:(1+i%8)<<10], 0o644))
	}
	m.start()
	var first, change, rsyncFirst, rsyncDurable, rsyncChange []time.Duration
	for b.Loop() {
		to := harness.NewFS(b, harness.Ext4, 3<<30).Dir + "/copy"
		rsync := func() {
			harness.Spawn(b, exec.Command("rsync", "-aHAX", "--exclude=/.lustre", m.under.Dir+"/", to)).WaitUpTo(benchLimit).OK()
		}
		rsyncFirst = append(rsyncFirst, timed(rsync))
		began := time.Now()
		unix.Sync()
		rsyncDurable = append(rsyncDurable, rsyncFirst[len(rsyncFirst)-1]+time.Since(began))
		r := m.direct(fmt.Sprint("copy", len(first)), large(b))
		first = append(first, timed(func() {
			r.start()
			harness.Spawn(b, r.Command("lfs", "replica", "wait")).WaitUpTo(benchLimit).OK()
		}))
		for range 5 {
			time.Sleep(time.Second) // The change is to find both sides idle.
			const name = "5/500/f50000"
			batches, size := r.info().Batches, r.under.Stat(name).Size
			change = append(change, timed(func() { // Until it is on the disk, with nobody asking for it.
				m.Write(name, "more")
				for r.under.Stat(name).Size == size || r.info().Batches == batches {
					time.Sleep(200 * time.Microsecond)
				}
			}))
			rsyncChange = append(rsyncChange, timed(rsync))
		}
		r.stop()
		m.Lfs("replica", "remove", r.Name).OK()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(first), "first-copy-s")
	b.ReportMetric(median(first)/median(rsyncFirst), "first-copy-x-rsync")
	b.ReportMetric(median(first)/median(rsyncDurable), "first-copy-x-rsync+sync")
	b.ReportMetric(1000*median(change), "change-ms")
	b.ReportMetric(median(rsyncChange)/median(change), "change-x-sooner")
}

// BenchmarkChangeInGiB counts the bytes on the wire, both ways and with TLS.
func BenchmarkChangeInGiB(b *testing.B) {
	m := newMaster(b, large(b), fill("big", 1024))
	r := m.replica("copy", format.Global, large(b))
	var most int64
	for b.Loop() {
		most = max(most, r.wire.carried(func() {
			m.sh("dd if=/dev/urandom of=big bs=4K seek=99999 count=1 conv=notrunc status=none")
			r.wait()
		}))
	}
	harness.Run(b, exec.Command("cmp", m.under.Path("big"), r.under.Path("big"))).OK()
	b.ReportMetric(float64(most), "bytes")
}

func cpuTime(sites []*site) (total time.Duration) {
	for _, s := range sites {
		var now unix.Timespec
		harness.Check(s.t, unix.ClockGettime(^int32(s.Status().PID)<<3|2, &now)) // The process's CPU clock.
		total += time.Duration(now.Nano())
	}
	return total
}

// BenchmarkFiveReplicas unpacks Go's sources into a master. Sharing two cores explains half
// of the processor time that the replicas take meanwhile.
func BenchmarkFiveReplicas(b *testing.B) {
	archive := filepath.Join(harness.Scratch(b), "src.tar")
	harness.Run(b, exec.Command("tar", "-cf", archive, "-C", filepath.Dir(trees.GoSources(b)), "src")).OK()
	unpack := func(b *testing.B, count int, flags ...string) (took, explained time.Duration) {
		m := newMaster(b, large(b), "")
		m.NewFeed(format.Global)
		var replicas []*site
		for i := range count {
			r := m.direct(fmt.Sprint("copy", i), large(b), flags...)
			r.start()
			r.wait()
			replicas = append(replicas, r)
		}
		before := cpuTime(replicas)
		took = timed(func() { harness.Spawn(b, m.Script(`tar -xf "$1"`, archive)).WaitUpTo(benchLimit).OK() })
		explained = (cpuTime(replicas) - before) / 2
		for _, r := range replicas {
			r.wait()
			r.stop()
		}
		m.stop()
		return took, explained
	}
	for _, lag := range []string{"30s", "2s"} {
		b.Run("max-lag="+lag, func(b *testing.B) {
			var alone, shared, unexplained []time.Duration
			for b.Loop() {
				took, _ := unpack(b, 0)
				alone = append(alone, took)
				took, explained := unpack(b, 5, "--max-lag", lag)
				shared, unexplained = append(shared, took), append(unexplained, took-explained)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(alone), "alone-s")
			b.ReportMetric(100*(median(shared)/median(alone)-1), "slower-%")
			b.ReportMetric(100*(median(unexplained)/median(alone)-1), "unexplained-%")
		})
	}
}
