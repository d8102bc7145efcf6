package harness

import (
	"cmp"
	"fmt"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// User is an identity to act under. It needs no account.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

// Identities for tests. Alice and Bob are in the group Staff, and Carol is not.
var (
	Root  = User{}
	Alice = User{UID: 61001, GID: 61001, Groups: []uint32{Staff}}
	Bob   = User{UID: 61002, GID: 61002, Groups: []uint32{Staff}}
	Carol = User{UID: 61003, GID: 61003}
)

// Staff is a supplementary group.
const Staff = 61100

// The main thread stands for the process in /proc and cannot be discarded, so
// Do must never get it.
func init() { runtime.LockOSThread() }

// Do runs f on a new thread that has the user's identity, a umask of 022 and a
// working directory of its own. f must not call t.Fatal or start processes.
func (u User) Do(f func() error) error {
	return <-Go(func() error {
		runtime.LockOSThread() // The lock is never undone, so that the thread ends with the goroutine.
		if err := u.become(); err != nil {
			panic(fmt.Sprintf("becoming user %d: %v", u.UID, err))
		}
		return f()
	})
}

// become uses raw calls, because Go's wrappers would change every thread.
func (u User) become() error {
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	unix.Umask(0o022)
	groups := make([]int, len(u.Groups))
	for i, g := range u.Groups {
		groups[i] = int(g)
	}
	if err := unix.Setgroups(groups); err != nil { // This wrapper is per thread.
		return err
	}
	for _, call := range [][2]uintptr{{unix.SYS_SETRESGID, uintptr(u.GID)}, {unix.SYS_SETRESUID, uintptr(u.UID)}} {
		if _, _, errno := unix.RawSyscall(call[0], call[1], call[1], call[1]); errno != 0 {
			return errno
		}
	}
	return nil
}

// Command makes cmd run as the user, and returns it.
func (u User) Command(cmd *exec.Cmd) *exec.Cmd {
	cmd.SysProcAttr = cmp.Or(cmd.SysProcAttr, &syscall.SysProcAttr{})
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: u.UID, Gid: u.GID, Groups: u.Groups}
	return cmd
}
