//go:build guest

package guest

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// These are the doing of scripts/guest.
const (
	guestMarker   = "/etc/llfeed-guest"
	sourceTar     = "/llfeed/build/source.tar" // a part of Go's own source
	rebootWish    = "/llfeed/build/state/reboot"
	rebootCount   = "/llfeed/build/state/reboots"
	bootArguments = "/llfeed/build/state/arguments"
	builtPackage  = "/llfeed/build/llfeed.deb"
	selinuxPolicy = "/llfeed/build/policy" // made from testdata/policy.cil
)

// roles are what this program can do as a child of a test. A file adds its own in init.
var roles = harness.Roles{}

func TestMain(m *testing.M) {
	if _, err := os.Stat(guestMarker); err != nil {
		flag.Parse()
		if flag.Lookup("test.list").Value.String() == "" {
			fmt.Fprintln(os.Stderr, "these tests reconfigure and reboot the machine: run them with make test-guest")
			os.Exit(1)
		}
	}
	harness.Main(m, roles)
}

// run runs a command of the machine. lfs is the installed one, with its usual runtime directory.
func run(t *testing.T, name string, args ...string) harness.Result {
	t.Helper()
	return harness.Run(t, exec.Command(name, args...))
}

// systemctl runs a command that must succeed, and returns its output.
func systemctl(t *testing.T, args ...string) string {
	t.Helper()
	return run(t, "systemctl", args...).OK().Text()
}

// writeFile writes a file of the machine, with its parents. Clean-up removes the file.
func writeFile(t *testing.T, path, text string) {
	t.Helper()
	harness.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	harness.Check(t, os.WriteFile(path, []byte(text), 0o644))
	t.Cleanup(func() { os.Remove(path) })
}

// acrossReboots runs the first step, reboots, runs the next, and so on. After each
// reboot the test function starts again from its top, in a new process. Only the
// clean-ups of that last process run, so register those above this call.
func acrossReboots(t *testing.T, steps ...func()) {
	t.Helper()
	reboots := rebootsSoFar(t)
	steps[reboots]()
	if t.Failed() || reboots == len(steps)-1 {
		return
	}
	harness.Check(t, os.WriteFile(rebootWish, []byte(strconv.Itoa(reboots+1)), 0o644))
	os.Exit(1)
}

// nextBootWith adds to the kernel's command line, for the next boot only.
func nextBootWith(t *testing.T, arguments string) {
	t.Helper()
	harness.Check(t, os.WriteFile(bootArguments, []byte(arguments), 0o644))
}

func rebootsSoFar(t *testing.T) int {
	t.Helper()
	text, err := os.ReadFile(rebootCount)
	if errors.Is(err, fs.ErrNotExist) {
		return 0
	}
	harness.Check(t, err)
	reboots, err := strconv.Atoi(string(text))
	harness.Check(t, err)
	return reboots
}
