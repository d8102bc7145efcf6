package daemon

import (
	"os"
	"runtime"
)

const (
	spareProcessors = 3
	leastHeap       = 16 << 20
	monitorSlack    = "5000000" // nanoseconds
)

// ballast is never touched, and so takes no memory.
var ballast []byte

// Tune sets the Go runtime up for a server that spends its time in system calls.
func Tune() {
	// With no idle processor, the runtime takes one away from each call of over 20 µs
	// and wakes a thread for it.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + spareProcessors)
	// So small a heap would be collected every few thousand operations.
	ballast = make([]byte, leastHeap)
	runtime.KeepAlive(ballast)
	delayMonitor()
}

// delayMonitor lets the kernel wake the runtime's monitor late. That thread, the first
// that the runtime starts, would look at a busy server 5,000 times a second, each time
// from a core that an application needs.
func delayMonitor() {
	dir, err := os.Open("/proc/self/task")
	if err != nil {
		return
	}
	defer dir.Close()
	if threads, _ := dir.Readdirnames(2); len(threads) == 2 {
		_ = os.WriteFile("/proc/"+threads[1]+"/timerslack_ns", []byte(monitorSlack), 0) // It is only faster.
	}
}
