package restart

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
	"github.com/llfeed/llfeed/test/harness"
)

func TestTheInstalledProgramTakesOverWithTheSameFlags(t *testing.T) {
	in := install(t)
	v := harness.New(t, harness.Options{Backing: true})
	state := filepath.Join(v.Outside, "state")
	// The paths are relative, and the server has left that directory since.
	start := v.Command(in.path, "mount", v.Dir, "--backing", v.BackingDir, "--state", "state", "--sync", "--audit-refusals",
		"--max-log", "3M", "--admin-group", fmt.Sprint(harness.Staff), "--metrics", "127.0.0.1:0")
	harness.Run(t, start).OK()
	v.State = state
	v.Adopt()
	before := v.Status()
	descriptors := func() int {
		open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", before.PID))
		harness.Check(t, err)
		return len(open)
	}
	commandLine := func() string {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", before.PID))
		harness.Check(t, err)
		return string(text)
	}
	heldBefore, lineBefore := descriptors(), commandLine()

	upgrade := v.Publish(harness.Built(t, "bin/lfs"))
	in.link(upgrade)
	for range 5 {
		harness.Equal(t, "output", v.Lfs("restart", v.Name).OK().Stdout, "")
	}
	harness.Equal(t, "program", runningProgram(t, v), upgrade)
	harness.Equal(t, "command line", commandLine(), lineBefore)
	after := v.Status()
	harness.Equal(t, "settings", fmt.Sprint(after.PID, after.Backing, after.StateDir, after.Sync, after.AuditRefusals, after.MaxLogBytes, after.Metrics),
		fmt.Sprint(before.PID, v.BackingDir, state, true, true, 3<<20, before.Metrics))
	harness.WaitFor(t, "no more descriptors than before", func() bool { return descriptors() <= heldBefore })
	v.RunAs(harness.Alice, "lfs", "feed", "list").OK()
	v.RunAs(harness.Alice, "lfs", "restart").Fails(unix.EPERM, "only root")
	response, err := http.Get("http://" + after.Metrics + "/metrics")
	harness.Check(t, err)
	response.Body.Close()
	harness.Equal(t, "status of a scrape", response.StatusCode, http.StatusOK)
	v.Lfs("check", "--state", state, "--repair").Fails(unix.EBUSY)
	v.Stop()
	harness.Equal(t, "starts in the log", strings.Count(v.ServerLog(), "msg=started"), 6)
	harness.Equal(t, "stops in the log", strings.Count(v.ServerLog(), "msg=stopped"), 1)
}

func TestTheOldProgramGoesOnIfTheNewOneCannotStart(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		in := install(t)
		v := harness.Start(t, harness.Options{Mode: mode, Program: in.path, State: filepath.Join(harness.Scratch(t), "state")})
		feed := v.NewFeed(format.Global)
		v.Mkdir("work")
		writer := harness.Writer{Process: v.Child(harness.Root, "writer", v.Path("work"), "1ms"), Dir: "work"}
		refused := func(errno unix.Errno, words ...string) {
			t.Helper()
			writer.AwaitRound()
			v.Lfs("restart").Fails(errno, append(words, "goes on as it was", in.path)...)
			harness.Equal(t, "program", runningProgram(t, v), harness.Built(t, "bin/lfs"))
		}

		in.link("/nonexistent")
		refused(unix.ENOENT)
		in.link("/dev/null")
		refused(unix.EACCES)
		in.script("echo 'a library is missing' >&2; exit 127")
		refused(unix.ENOEXEC, "a library is missing")
		in.script("kill -SEGV $$")
		refused(unix.ENOEXEC, "segmentation fault")
		in.script(`unset LFS_HANDOVER; exec "$LFS" "$@"`) // That is what a release from before restarts does.
		refused(unix.EOPNOTSUPP, "too old")
		// This one passes its trial, and fails only once the volume is in its hands.
		in.script(`[ "$LFS_HANDOVER" = trial ] || export LFS_KERNEL_WITHOUT=sense; exec "$LFS" "$@"`)
		refused(unix.ENOEXEC, "sense")
		// And this one waits for the definitions in vain, while a watch's events pile up in it.
		in.script(`[ "$LFS_HANDOVER" = trial ] || { exec {held}<` + v.State + `/definitions.db; flock $held; }; exec "$LFS" "$@"`)
		refused(unix.ENOEXEC, "definitions.db")

		in.link(harness.Built(t, "bin/lfs"))
		v.Lfs("restart").OK()
		writer.AwaitRound()
		writer.Finish(t, v, func() []format.Entry { return v.Drain(feed) })
		wantNoGap(t, v)
	})
}

func TestAProgramInsideTheMountIsRefused(t *testing.T) {
	v := harness.New(t, harness.Options{})
	v.Program = v.Path("lfs")
	v.Symlink(harness.Built(t, "bin/lfs"), "lfs")
	v.Start()
	v.Lfs("restart").Fails(unix.EDEADLK, v.Program, "in the volume")
	v.Write("f", "it goes on")
}

func TestAVolumeThatIsMountedOverIsRefused(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	harness.Check(t, unix.Mount("cover", v.Dir, "tmpfs", 0, ""))
	r := v.Lfs("restart", v.Name)
	harness.Check(t, unix.Unmount(v.Dir, 0))
	r.Fails(unix.ESTALE, "no longer leads", "goes on as it was")
	v.Write("f", "it goes on")
}

func TestAServerThatIsTooOld(t *testing.T) {
	v := harness.New(t, harness.Options{})
	rpctest.Serve(t, v.RuntimeDir, v.Name, v.Dir, rpc.UnimplementedControlServer{})
	v.Lfs("restart", v.Dir).Fails(unix.EOPNOTSUPP, "too old", "goes on as it was")
}
