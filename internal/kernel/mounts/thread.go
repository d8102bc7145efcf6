package mounts

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// PassingThread is the name of a server's thread that is in another mount namespace for a
// moment. It tells other servers that the thread is not there to reach their files.
const PassingThread = "llfeed-passing"

// MarkPassingThread gives that name to the calling thread, which must be locked.
func MarkPassingThread() {
	name := []byte(PassingThread + "\x00")
	// It fails only for a bad address.
	_, _, _ = unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_NAME, uintptr(unsafe.Pointer(&name[0])), 0)
}
