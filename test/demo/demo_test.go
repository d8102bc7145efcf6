// Package demo_test runs scripts/demo.sh.
package demo_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// start runs the demo in a process group of its own, as a terminal would.
func start(t *testing.T) (demo *harness.Process, tmp string) {
	t.Helper()
	harness.NeedFUSE(t)
	harness.NeedTools(t, "cc", "setpriv")
	tmp = harness.Scratch(t)
	// A shell cannot trap a signal that its parent ignores, as background jobs do SIGINT.
	cmd := exec.Command("env", "--default-signal", filepath.Join(harness.Checkout(t), "scripts", "demo.sh"), harness.Built(t, "."))
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + tmp, "GORACE=atexit_sleep_ms=0"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	demo = harness.Spawn(t, cmd)
	// If the test ends early, the demo still gets to stop its server.
	t.Cleanup(func() {
		demo.Signal(syscall.SIGTERM)
		demo.Wait()
	})
	return demo, tmp
}

func wantNothingLeft(t *testing.T, tmp string) {
	t.Helper()
	harness.WantLines(t, "mounts", harness.MountsBelow(t, tmp), nil)
	files, err := filepath.Glob(filepath.Join(tmp, "*"))
	harness.Check(t, err)
	harness.WantLines(t, "files", files, nil)

	// The server has the scratch directory among its arguments.
	harness.WaitFor(t, "the server to exit", func() bool {
		processes, err := filepath.Glob("/proc/[0-9]*/cmdline")
		harness.Check(t, err)
		for _, process := range processes {
			if args, err := os.ReadFile(process); err == nil && bytes.Contains(args, []byte(tmp)) {
				return false
			}
		}
		return true
	})
}

func TestDemo(t *testing.T) {
	t.Parallel()
	demo, tmp := start(t)
	r := demo.Wait().OK()
	wantNothingLeft(t, tmp)

	for what, pattern := range map[string]string{
		"the fileset's rename": `type=RENAME rc=0 name=\S+/project/final `,
		"the FID's new path":   `(?m)^/\S+/project/shipped$`,
		"three new files":      `\$ cat new-files\n(/\S+/cam[124]/frame.jpg\n){3}\n`,
		"the reader's death":   `(?m)^killed by SIGPIPE$`,
		"the replay":           `logid=1 .*/inbox/one .*\nlogid=2 .*/inbox/two .*\nlogid=3 .*/inbox/three .*\n.*wc -l\n0\n`,
		"the audit":            `\nA/open/ok by daemon\nA/read/ok by daemon\nA/delete/ok by daemon\nB/open/EACCES by nobody\n\n`,
		"the rollback":         `restore\tfile\t\S+/src/main.c\t(?s:.*)3 restored(?s:.*)main.c\na month of work\n`,
		"the plain file":       `\ndraft\n$`,
	} {
		if !regexp.MustCompile(pattern).MatchString(r.Stdout) {
			t.Errorf("the demo does not show %s", what)
		}
	}
	if regexp.MustCompile(`name=\S+/junk`).MatchString(r.Stdout) {
		t.Error("the feed shows a pruned file")
	}
	if t.Failed() || r.Stderr != "" {
		t.Errorf("stdout:\n%s\nstderr:\n%s", r.Stdout, r.Stderr)
	}
}

func TestCtrlC(t *testing.T) {
	t.Parallel()
	for _, step := range []string{"mkdir", "lfs mount", "lfs fileset new project", "./postprocess", "lfs fileset new inbox"} {
		t.Run(strings.ReplaceAll(step, "/", " "), func(t *testing.T) {
			demo, tmp := start(t)
			demo.WaitForOutput("$ " + step)
			// Pressed again and again, it also strikes the clean-up.
			harness.WaitFor(t, "the demo to end", func() bool {
				return demo.Exited() || syscall.Kill(-demo.PID(), syscall.SIGINT) != nil
			})
			if r := demo.Wait(); r.Code != 130 {
				t.Errorf("want exit status 130 from %v", r)
			}
			wantNothingLeft(t, tmp)
		})
	}
}
