package daemon

import (
	"runtime"
)

const (
	spareProcessors = 3
	leastHeap       = 16 << 20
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
}
