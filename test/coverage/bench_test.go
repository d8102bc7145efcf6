package coverage

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/test/harness"
)

// processorTime adds up what the threads of a process have used.
func processorTime(b *testing.B, pid int) (total time.Duration) {
	files, err := filepath.Glob("/proc/" + strconv.Itoa(pid) + "/task/*/schedstat")
	harness.Check(b, err)
	for _, file := range files {
		text, _ := os.ReadFile(file) // The thread may have ended.
		first, _, _ := strings.Cut(string(text), " ")
		nanoseconds, _ := strconv.Atoi(first)
		total += time.Duration(nanoseconds)
	}
	return total
}

// BenchmarkIdleHost gives the cost of looking for ways around a mount among 300 containers.
func BenchmarkIdleHost(b *testing.B) {
	v := harness.Start(b, harness.Options{})
	for range 300 {
		harness.SpawnContained(b, v.Command("sleep", "600"))
	}
	began := time.Now()
	pid := int(v.Status().PID)
	status := time.Since(began)
	began, used := time.Now(), processorTime(b, pid)
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(100*float64(processorTime(b, pid)-used)/float64(time.Since(began)), "%core")
	b.ReportMetric(float64(status.Milliseconds()), "ms/status")
}
