package harness

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/llapi"
)

// Start starts the server and waits until the volume is ready.
func (v *Volume) Start() {
	v.t.Helper()
	args := slices.Concat(v.Wrapper, []string{cmp.Or(v.Program, Built(v.t, "bin/lfs"))}, v.StartArgs())
	if v.Background {
		Run(v.t, v.Command(args[0], args[1:]...)).OK()
		v.Adopt()
		return
	}
	p := spawn(v.t, v.Command(args[0], append(args[1:], "--foreground")...))
	v.foreground = append(v.foreground, p)
	v.server.Store(p.cmd.Process)
	WaitFor(v.t, "the volume to be ready", func() bool { return p.Exited() || v.ready() })
	if p.Exited() {
		v.server.Store(nil)
		v.t.Fatalf("the server did not start: %v", p.Wait())
	}
	v.killed = false
}

// Adopt makes the Volume responsible for a server that the test started with a command of its own.
func (v *Volume) Adopt() {
	v.t.Helper()
	server, err := os.FindProcess(int(v.Status().PID))
	Check(v.t, err)
	v.server.Store(server)
	v.killed = false
}

func (v *Volume) ready() bool {
	client, err := llapi.Dial(v.Address())
	if err != nil {
		return false
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	if _, err := client.Status(ctx); err != nil {
		return false
	}
	if v.Mode != Mount {
		return true
	}
	var fs unix.Statfs_t
	return unix.Statfs(v.Dir, &fs) == nil && fs.Type == unix.FUSE_SUPER_MAGIC
}

// Stop runs lfs umount and waits for the server to exit.
func (v *Volume) Stop() {
	v.t.Helper()
	v.stop()
}

func (v *Volume) stop(flags ...string) {
	v.t.Helper()
	// A child that another test is forking holds our descriptors until its exec.
	var r Result
	poll(func() bool {
		r = Run(v.t, v.Command("lfs", append([]string{"umount", v.Dir}, flags...)...))
		return r.Code != int(syscall.EBUSY)
	})
	r.OK()
	v.WaitForExit()
}

// Terminate sends SIGTERM and waits for the server to exit.
func (v *Volume) Terminate() {
	v.t.Helper()
	Check(v.t, v.server.Load().Signal(syscall.SIGTERM))
	v.WaitForExit()
}

// WaitForExit waits for a server that was told to stop. It must exit with success.
func (v *Volume) WaitForExit() {
	v.t.Helper()
	if p := v.reap(); p != nil && p.cmd.ProcessState.ExitCode() != 0 {
		v.t.Errorf("the server ended with %v", p.cmd.ProcessState)
	}
}

// Kill sends SIGKILL and waits for the server to die. Its mounts stay behind.
func (v *Volume) Kill() {
	v.t.Helper()
	v.killed = true
	Check(v.t, v.server.Load().Kill())
	v.reap()
}

// Restart stops the server cleanly and starts it again, which gives every feed a gap.
func (v *Volume) Restart() {
	v.t.Helper()
	v.Stop()
	v.Start()
}

// Crash kills the server and starts it again.
func (v *Volume) Crash() {
	v.t.Helper()
	v.Kill()
	v.Start()
}

// reap waits for the server to end, and returns it if it ran in the foreground.
func (v *Volume) reap() *Process {
	v.t.Helper()
	server := v.server.Load()
	WaitFor(v.t, "the server to exit", func() bool { return ended(server) })
	v.server.Store(nil)
	v.disconnect()
	for _, p := range v.foreground {
		if p.cmd.Process == server {
			Receive(v.t, "the server's last output", p.done)
			return p
		}
	}
	return nil
}

// ended reports whether a process has exited. A zombie counts, because in a container there
// may be nobody to reap a detached server.
func ended(p *os.Process) bool {
	gone := true
	_ = p.WithHandle(func(pidfd uintptr) { // It fails once the process was waited for.
		n, _ := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 0)
		gone = n > 0
	})
	return gone
}

func (v *Volume) timeOut() {
	if server := v.server.Load(); server != nil {
		v.t.Error("the test has run out of time; killing its server")
		dumpStacks(server)
	}
}

func dumpStacks(server *os.Process) {
	_ = server.Signal(syscall.SIGQUIT)
	poll(func() bool { return ended(server) })
	_ = server.Kill()
}

// ServerLog returns what the servers have logged. That of a detached server is
// in its state directory, so a mount in place must be stopped first.
func (v *Volume) ServerLog() string {
	var log strings.Builder
	for _, p := range v.foreground {
		log.WriteString(p.stderr.String())
	}
	detached, _ := os.ReadFile(filepath.Join(v.StateDir(), "server.log"))
	return log.String() + string(detached)
}

// Env returns an environment in which the programs find this volume's runtime directory only.
func (v *Volume) Env() []string {
	env := slices.DeleteFunc(os.Environ(), func(s string) bool {
		if strings.HasPrefix(s, "LFS_KERNEL_WITHOUT=") { // It lets any test run as on an old kernel.
			return false
		}
		return strings.HasPrefix(s, "LFS_") || strings.HasPrefix(s, "NO_COLOR=")
	})
	// By default, a program built with the race detector sleeps a second at exit.
	return append(env, "LFS_RUNTIME_DIR="+v.RuntimeDir, "LFS_STATE_INDEX="+filepath.Join(v.Outside, "states"),
		"GORACE=atexit_sleep_ms=0", "LC_ALL=C")
}

// Command prepares a command with Env, to run in Outside. The names lfs and
// feedcat stand for the programs under test.
func (v *Volume) Command(name string, args ...string) *exec.Cmd {
	v.t.Helper()
	if name == "lfs" || name == "feedcat" {
		name = Built(v.t, "bin/"+name)
	}
	cmd := exec.Command(name, args...)
	cmd.Env = v.Env()
	cmd.Dir = v.Outside
	return cmd
}

// Lfs runs lfs as root.
func (v *Volume) Lfs(args ...string) Result {
	v.t.Helper()
	return v.RunAs(Root, "lfs", args...)
}

// Feedcat runs feedcat as root.
func (v *Volume) Feedcat(args ...string) Result {
	v.t.Helper()
	return v.RunAs(Root, "feedcat", args...)
}

// RunAs runs a Command as a user.
func (v *Volume) RunAs(u User, name string, args ...string) Result {
	v.t.Helper()
	cmd := v.Command(name, args...)
	if v.Beside != nil {
		cmd.Env = append(cmd.Env, "LFS_VOLUME="+v.Name)
	}
	if u.UID != 0 && strings.HasPrefix(cmd.Path, Checkout(v.t)+"/") {
		cmd.Path = v.Publish(cmd.Path)
	}
	return Run(v.t, u.Command(cmd))
}

// Publish puts a program where every user can run it, as the checkout may be private.
func (v *Volume) Publish(program string) string {
	v.t.Helper()
	public := filepath.Join(v.Outside, filepath.Base(program))
	if _, err := os.Stat(public); err != nil {
		// If this process wrote the copy, a child forked meanwhile would hold it open,
		// and running it would give ETXTBSY.
		Run(v.t, exec.Command("install", "-m", "0755", program, public)).OK()
	}
	return public
}
