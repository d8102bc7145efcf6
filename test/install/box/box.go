// Package box runs scripts as root on a throwaway copy of the system, where they
// can install packages and use paths such as /srv and /etc as a user would.
package box

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/test/harness"
)

// Box is a system that lasts for one script. Shared is its /shared.
type Box struct {
	Shared harness.Tree
	t      *testing.T
}

// New prepares a box.
func New(t *testing.T) *Box {
	t.Helper()
	harness.NeedRoot(t)
	harness.NeedTools(t, "unshare", "pivot_root", "ip")
	if _, err := os.Stat("/dev/fuse"); err != nil {
		harness.Skip(t, "needs FUSE: %v", err)
	}
	return &Box{harness.NewTree(t, filepath.Join(harness.Scratch(t), "shared")), t}
}

// Run runs a bash script in /root, which stops at its first failure.
func (b *Box) Run(script string) harness.Result {
	b.t.Helper()
	b.Shared.Write("script", script)
	cmd := exec.Command("unshare", "--mount", "--net", "--pid", "--fork", "--kill-child",
		filepath.Join(harness.Checkout(b.t), "test", "install", "box", "enter.sh"), filepath.Dir(b.Shared.Dir))
	cmd.Env = []string{
		"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "LC_ALL=C.UTF-8",
		"GORACE=atexit_sleep_ms=0",
	}
	return harness.SpawnContained(b.t, cmd, b.Shared.Dir).WaitUpTo(3 * time.Minute)
}

// Include links scratch files and directories into /shared.
func (b *Box) Include(paths ...string) {
	b.t.Helper()
	harness.Run(b.t, exec.Command("cp", append([]string{"-al", "-t", b.Shared.Dir}, paths...)...)).OK()
}

// Builder runs commands as the checkout's owner, whose Go caches are warm and must
// not get files of root's.
type Builder struct {
	Dir   string // a scratch directory that the owner can write to
	t     *testing.T
	owner harness.User
}

// NewBuilder returns a Builder with a new directory.
func NewBuilder(t *testing.T) *Builder {
	t.Helper()
	harness.NeedRoot(t)
	info, err := os.Stat(harness.Checkout(t))
	harness.Check(t, err)
	stat := info.Sys().(*syscall.Stat_t)
	b := &Builder{Dir: harness.Scratch(t), t: t, owner: harness.User{UID: stat.Uid, GID: stat.Gid}}
	harness.Check(t, os.Chown(b.Dir, int(stat.Uid), int(stat.Gid)))
	return b
}

// Run runs a command in a directory, with time enough for a cold build. It must succeed.
func (b *Builder) Run(dir, name string, args ...string) harness.Result {
	b.t.Helper()
	cmd := exec.Command(name, args...)
	// The make that runs the tests must not pass on its variables.
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "MAKEFLAGS=", "SUDO_USER=", "DESTDIR=")
	if b.owner.UID != 0 {
		owner, err := user.LookupId(strconv.Itoa(int(b.owner.UID)))
		harness.Check(b.t, err)
		cmd.Env = append(cmd.Env, "HOME="+owner.HomeDir)
		b.owner.Command(cmd)
	}
	return harness.Spawn(b.t, cmd).WaitUpTo(7 * time.Minute).OK()
}

// Stage installs the programs under test with the prefix /usr, and returns that tree.
func (b *Builder) Stage() string {
	b.t.Helper()
	b.Run(harness.Checkout(b.t), "make", "--assume-old=all", "install", "PREFIX=/usr", "DESTDIR="+b.Dir, "OUT="+harness.Built(b.t, "."))
	return filepath.Join(b.Dir, "usr")
}

// Install is the script that installs an included Stage.
const Install = "cp -rs --remove-destination /shared/usr/. /usr\n"
