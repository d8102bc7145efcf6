package restart

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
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
	heldBefore := descriptors()
	lineBefore := commandLine()

	upgrade := v.Publish(harness.Built(t, "bin/lfs"))
	in.link(upgrade)
	for range 5 {
		harness.Equal(t, "output", v.Lfs("restart", v.Name).OK().Stdout, "")
	}
	harness.Equal(t, "program", runningProgram(t, v), upgrade)
	harness.Equal(t, "command line", commandLine(), lineBefore)
	after := v.Status()
	harness.Equal(t, "settings",
		fmt.Sprint(after.PID, after.Backing, after.StateDir, after.Sync, after.AuditRefusals, after.MaxLogBytes, after.Metrics),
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

// Every name on the way to the program is looked up while nobody answers for the mount.
func TestAProgramBehindTheMountIsRefused(t *testing.T) {
	in := install(t)
	v := harness.Start(t, harness.Options{Program: in.path, Flags: []string{"--audit-refusals"}})
	v.Symlink(harness.Built(t, "bin/lfs"), "lfs")
	relative, err := filepath.Rel(filepath.Dir(in.path), v.Path("lfs"))
	harness.Check(t, err)
	bind := harness.Scratch(t)
	harness.Check(t, unix.Mount(v.Dir, bind, "", unix.MS_BIND, ""))
	for _, target := range []string{v.Path("lfs"), relative, filepath.Join(bind, "lfs")} {
		in.link(target)
		v.Lfs("restart").Fails(unix.EDEADLK, "in the volume")
	}
	harness.Check(t, unix.Unmount(bind, 0))
	in.link(in.path)
	v.Lfs("restart").Fails(unix.ELOOP)
}

// The new program would take the upper mount for the volume's, and stop once that is gone.
func TestAMountThatIsBoundOntoItselfIsRefused(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	harness.Check(t, unix.Mount(v.Dir, v.Dir, "", unix.MS_BIND, ""))
	result := v.Lfs("restart", v.Name)
	harness.Check(t, unix.Unmount(v.Dir, 0))
	result.Fails(unix.EBUSY, "bound onto itself")
	v.Lfs("restart").OK()
	v.Write("f", "it goes on")
}

func TestAMountThatHasMovedIsRefused(t *testing.T) {
	above := filepath.Join(harness.NewFS(t, harness.Tmpfs, 0).Dir, "above")
	harness.Check(t, os.Mkdir(above, 0o755))
	v := harness.Start(t, harness.Options{FS: &harness.FS{Dir: above}})
	feed := creations(v)
	harness.Check(t, os.Rename(above, above+".moved"))
	result := v.Lfs("restart", v.Name)
	harness.Check(t, os.Rename(above+".moved", above))
	result.Fails(unix.ESTALE, "no longer leads")
	v.Touch("f")
	v.Expect(feed, "create f")
}

func TestAStopIsNotLostWithAProgramThatCannotStart(t *testing.T) {
	in := install(t)
	v := harness.Start(t, harness.Options{Program: in.path, State: filepath.Join(harness.Scratch(t), "state")})
	pid := int(v.Status().PID)
	definitions := filepath.Join(v.State, "definitions.db")
	in.script(`[ "$LFS_HANDOVER" = trial ] || { exec {held}<` + definitions + `; flock $held; }; exec "$LFS" "$@"`)
	restart := harness.Spawn(t, v.Command("lfs", "restart"))
	harness.WaitFor(t, "the new program to wait for the script's lock", func() bool {
		descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		return len(slices.DeleteFunc(descriptors, func(fd string) bool {
			target, _ := os.Readlink(fd)
			return filepath.Base(target) != filepath.Base(definitions)
		})) == 2
	})
	harness.Check(t, unix.Kill(pid, unix.SIGTERM))
	restart.Wait()
	v.WaitForExit()
	harness.WantLines(t, "mounts", v.Mounts(), nil)
}

func TestAServerThatIsTooOld(t *testing.T) {
	v := harness.New(t, harness.Options{})
	rpctest.Serve(t, v.RuntimeDir, v.Name, v.Dir, rpc.UnimplementedControlServer{})
	v.Lfs("restart", v.Dir).Fails(unix.EOPNOTSUPP, "too old", "goes on as it was", "--state")
}
