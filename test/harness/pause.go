package harness

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// Paused runs work while the server is stopped by a signal, so that a watch falls behind.
func (v *Volume) Paused(work func()) {
	v.t.Helper()
	server := v.server.Load()
	Check(v.t, server.Signal(syscall.SIGSTOP))
	defer func() { _ = server.Signal(syscall.SIGCONT) }() // work may have killed it.
	WaitFor(v.t, "the server to pause", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", server.Pid))
		return !slices.ContainsFunc(threads, func(path string) bool {
			status, _ := os.ReadFile(path)
			return !bytes.Contains(status, []byte("\nState:\tT"))
		})
	})
	work()
}

// WaitForFailure waits for a server in the foreground to give up, and returns its outcome.
func (v *Volume) WaitForFailure() Result {
	v.t.Helper()
	return v.reap().Wait()
}
