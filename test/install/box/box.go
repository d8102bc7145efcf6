// Package box runs scripts as root on a throwaway copy of the system, where they
// can install packages and use paths such as /srv and /etc as a user would.
package box

import (
	"os/exec"
	"path/filepath"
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
	harness.NeedFUSE(t)
	harness.NeedTools(t, "unshare", "pivot_root", "ip")
	return &Box{Shared: harness.NewTree(t, filepath.Join(harness.Scratch(t), "shared")), t: t}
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

// Builder runs make and the go command outside a box, as the checkout's owner.
type Builder struct {
	Dir string // a scratch directory that the owner can write to
	t   *testing.T
}

// NewBuilder returns a Builder with a new directory.
func NewBuilder(t *testing.T) *Builder {
	t.Helper()
	harness.NeedRoot(t)
	return &Builder{Dir: harness.BuildScratch(t), t: t}
}

// Run runs a command in a directory, with time enough for a cold build. It must succeed.
func (b *Builder) Run(dir, name string, args ...string) harness.Result {
	b.t.Helper()
	return harness.Spawn(b.t, harness.BuildCommand(b.t, dir, name, args...)).WaitUpTo(7 * time.Minute).OK()
}

// Stage installs the programs under test with the prefix /usr, and returns that tree.
func (b *Builder) Stage() string {
	b.t.Helper()
	b.Run(harness.Checkout(b.t), "make", "--assume-old=all", "install",
		"PREFIX=/usr", "DESTDIR="+b.Dir, "OUT="+harness.Built(b.t, "."))
	return filepath.Join(b.Dir, "usr")
}

// Install is the script that installs an included Stage.
const Install = "cp -rs --remove-destination /shared/usr/. /usr\n"
