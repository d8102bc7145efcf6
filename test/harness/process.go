package harness

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

// crashReport matches what Go prints on a data race, a panic or a fatal error. It also matches
// a wrong lock order whose panic was recovered, as those inside a bbolt transaction are.
var crashReport = regexp.MustCompile(
	`WARNING: DATA RACE|(?m)^(panic|fatal error): |goroutine \d+ \[running\]|lock order: `)

// Process is a child of the test. Clean-up kills it if it is still running. A crash report
// on its stderr fails the test, whether or not the test waits for it.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr buffer
	done           chan struct{}
	crashCheck     sync.Once
}

// Spawn starts a command, and collects the output that has no other destination.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	return spawn(t, cmd).killAtEnd()
}

// SpawnContained is Spawn in a mount namespace of the command's own, where all mounts are
// private. Use it in place of unshare(1), whose copy of other tests' file systems would be
// a way around their mounts. The namespace has only the scratch directories that hold the
// paths in keep.
func SpawnContained(t testing.TB, cmd *exec.Cmd, keep ...string) *Process {
	t.Helper()
	return spawnAfter(t, cmd, func() error { return mounttest.Contain(keep...) }).killAtEnd()
}

func (p *Process) killAtEnd() *Process {
	p.t.Cleanup(func() {
		p.Signal(syscall.SIGKILL)
		// A process that is stuck in a request ends only with the server, whose clean-up comes later.
		select {
		case <-p.done:
		case <-time.After(5 * time.Second):
		}
		p.checkForCrash()
	})
	return p
}

func (p *Process) checkForCrash() {
	p.crashCheck.Do(func() {
		if stderr := p.stderr.String(); crashReport.MatchString(stderr) {
			p.t.Errorf("crash report from %q:\n%s", p.cmd.Args, stderr)
		}
	})
}

func spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	return spawnAfter(t, cmd, func() error { return nil })
}

// spawnAfter calls prepare on the thread that starts the command.
func spawnAfter(t testing.TB, cmd *exec.Cmd, prepare func() error) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	cmd.WaitDelay = 5 * time.Second
	cmd.SysProcAttr = cmp.Or(cmd.SysProcAttr, &syscall.SysProcAttr{})
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM
	started := make(chan error)
	// Pdeathsig fires when the forking thread ends, so that thread is kept.
	kernel.GoOnOwnThread(func() {
		defer close(p.done)
		err := prepare()
		if err == nil {
			err = cmd.Start()
		}
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState has the outcome.
		}
	})
	Check(t, <-started)
	return p
}

// Run runs a command to its end.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	return Spawn(t, cmd).Wait()
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Stdout returns what the process has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// WaitForOutput waits until the process has printed text.
func (p *Process) WaitForOutput(text string) {
	p.t.Helper()
	poll(func() bool { return p.Exited() || strings.Contains(p.Stdout(), text) })
	if !strings.Contains(p.Stdout(), text) {
		p.t.Fatalf("%q did not print %q\nstdout: %s\nstderr: %s", p.cmd.Args, text, p.Stdout(), &p.stderr)
	}
}

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	p.t.Helper()
	return p.WaitUpTo(Patience)
}

// WaitUpTo is Wait for a process with much to do.
func (p *Process) WaitUpTo(limit time.Duration) Result {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(limit):
		p.t.Fatalf("%q does not end\nstdout: %s\nstderr: %s", p.cmd.Args, p.Stdout(), &p.stderr)
	}
	p.checkForCrash()
	return Result{
		Args:   p.cmd.Args,
		Stdout: p.Stdout(),
		Stderr: p.stderr.String(),
		Code:   p.cmd.ProcessState.ExitCode(),
		t:      p.t,
	}
}

// Result is the outcome of a command.
type Result struct {
	Args           []string
	Stdout, Stderr string
	Code           int // -1 if a signal ended it

	t testing.TB
}

func (r Result) String() string {
	return fmt.Sprintf("%q: exit status %d\nstdout: %.4000s\nstderr: %s", r.Args, r.Code, r.Stdout, r.Stderr)
}

// OK ends the test unless the command succeeded.
func (r Result) OK() Result {
	r.t.Helper()
	if r.Code != 0 {
		r.t.Fatal(r)
	}
	return r
}

// Fails checks for an exit status of errno and one line on stderr that has each of the words.
func (r Result) Fails(errno syscall.Errno, words ...string) {
	r.t.Helper()
	if r.Code != int(errno) || strings.Count(r.Stderr, "\n") != 1 {
		r.t.Errorf("want exit status %d (%v) and one line on stderr from %v", int(errno), errno, r)
	}
	for _, word := range words {
		if !strings.Contains(r.Stderr, word) {
			r.t.Errorf("want %q on stderr from %v", word, r)
		}
	}
}

// Lines returns the lines of stdout.
func (r Result) Lines() []string {
	if r.Stdout == "" {
		return nil
	}
	return strings.Split(r.Text(), "\n")
}

// Text returns stdout without its last newline.
func (r Result) Text() string { return strings.TrimSuffix(r.Stdout, "\n") }

// JSON decodes stdout.
func (r Result) JSON(into any) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.Stdout), into); err != nil {
		r.t.Fatalf("%v in %v", err, r)
	}
}

// buffer can be read while a process writes to it.
type buffer struct {
	mu   sync.Mutex // It guards data.
	data bytes.Buffer
}

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.data.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.data.String()
}
