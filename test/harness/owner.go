package harness

import (
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
	"testing"
)

// checkoutOwner returns the user that owns the source tree, and whether the test, running as
// root, is someone else.
func checkoutOwner(t testing.TB) (owner User, differs bool) {
	t.Helper()
	info, err := os.Stat(Checkout(t))
	Check(t, err)
	stat := info.Sys().(*syscall.Stat_t)
	return User{UID: stat.Uid, GID: stat.Gid}, os.Geteuid() == 0 && stat.Uid != 0
}

// BuildCommand prepares a command that runs make or the go command. If the test is root, it
// runs as the checkout's owner, whose Go caches are warm and must not get files of root's.
func BuildCommand(t testing.TB, dir, name string, args ...string) *exec.Cmd {
	t.Helper()
	NeedBuild(t)
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	// The make that runs the tests must not pass on its variables.
	cmd.Env = append(os.Environ(), "MAKEFLAGS=", "SUDO_USER=", "DESTDIR=")
	if owner, differs := checkoutOwner(t); differs {
		account, err := user.LookupId(strconv.Itoa(int(owner.UID)))
		Check(t, err)
		cmd.Env = append(cmd.Env, "HOME="+account.HomeDir)
		owner.Command(cmd)
	}
	return cmd
}

// BuildScratch returns a Scratch directory that a BuildCommand can write to.
func BuildScratch(t testing.TB) string {
	t.Helper()
	dir := Scratch(t)
	if owner, differs := checkoutOwner(t); differs {
		Check(t, os.Chown(dir, int(owner.UID), int(owner.GID)))
	}
	return dir
}
