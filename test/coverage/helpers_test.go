package coverage

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

// tryStart starts a server that may refuse. If it runs, clean-up stops it.
func tryStart(v *harness.Volume, flags ...string) harness.Result {
	r := v.Lfs(append(v.StartArgs(), flags...)...)
	if r.Code == 0 {
		v.Adopt()
	}
	return r
}

// wantProblem checks that status has one problem, with all of these words.
func wantProblem(t *testing.T, v *harness.Volume, words ...string) {
	t.Helper()
	problems := v.Status().Problems
	if len(problems) != 1 || slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(problems[0], word) }) {
		t.Errorf("want one problem with %q, got %q", words, problems)
	}
	if r := v.Lfs("status", "--check"); r.Code == 0 {
		t.Errorf("want a failure from %v", r)
	}
}

func wantHealthy(t *testing.T, v *harness.Volume) {
	t.Helper()
	harness.WantLines(t, "problems", v.Status().Problems, nil)
}

// awaitHealthy is for after a process has ended, as its namespace may outlive it for a moment.
func awaitHealthy(t *testing.T, v *harness.Volume) {
	t.Helper()
	harness.WaitFor(t, "the problem to go", func() bool { return len(v.Status().Problems) == 0 })
}

// awaitLog waits for the server to log something unasked.
func awaitLog(t *testing.T, v *harness.Volume, text string) {
	t.Helper()
	harness.WaitFor(t, "the server to log "+text, func() bool { return strings.Contains(v.ServerLog(), text) })
}

func wantAmong(t *testing.T, got []string, want ...string) {
	t.Helper()
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("want %q among %q", line, got)
		}
	}
}

// mountAt makes a mount on a new directory, and returns that with a function that removes it.
func mountAt(t *testing.T, point, source, kind string, flags uintptr, options string) (harness.Tree, func()) {
	t.Helper()
	at := harness.NewTree(t, point)
	harness.Check(t, unix.Mount(source, point, kind, flags, options))
	t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) }) // The test may have done it.
	return at, func() { harness.Check(t, unix.Unmount(point, unix.MNT_DETACH)) }
}

// bind binds a directory, without the mounts below it, outside the volume.
func bind(t *testing.T, v *harness.Volume, source string) (harness.Tree, func()) {
	t.Helper()
	return mountAt(t, filepath.Join(v.Outside, "bound"), source, "", unix.MS_BIND, "")
}

// container is a process in a private mount namespace.
type container struct{ *harness.Process }

// contain runs a script in a new container, with the volume as $1, its file system as $2,
// and an empty directory as $3.
func contain(t *testing.T, v *harness.Volume, script string) container {
	t.Helper()
	empty := harness.NewTree(t, filepath.Join(v.Outside, "empty"))
	cmd := v.Command("sh", "-ec", script+"\necho ready; exec sleep 600", "sh", v.Dir, v.FS.Dir, empty.Dir)
	p := harness.SpawnContained(t, cmd, v.Dir, v.Outside)
	p.WaitForOutput("ready")
	return container{p}
}

// name is how messages know the container.
func (c container) name() string { return fmt.Sprintf("(pid %d)", c.PID()) }

// view returns a directory as the container sees it.
func (c container) view(t *testing.T, dir string) harness.Tree {
	return harness.NewTree(t, fmt.Sprintf("/proc/%d/root%s", c.PID(), dir))
}

func end(p *harness.Process) {
	p.Signal(unix.SIGKILL)
	p.Wait()
}
