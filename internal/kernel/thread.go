package kernel

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// GoOnOwnThread runs fn in a new goroutine, on a thread that ends with it. The
// runtime never reuses that thread, so fn may change its credentials and
// namespaces.
func GoOnOwnThread(fn func()) {
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			fn()
			return
		}
		// The main thread cannot end, and /proc/self shows its state. Occupy
		// it until fn has another.
		started := make(chan struct{})
		GoOnOwnThread(func() {
			close(started)
			fn()
		})
		<-started
		runtime.UnlockOSThread()
	}()
}
