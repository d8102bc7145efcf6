package mounttest

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
)

const roleVariable = "LLFEED_TEST_ROLE"

// A Role is what a child does. It gets the child's arguments, and returns the
// function that answers the test's questions.
type Role func(args []string) (answer func(question []string) string)

// Main runs the tests or, in a child, one of the roles.
func Main(m *testing.M, roles map[string]Role) {
	name := os.Getenv(roleVariable)
	if name == "" {
		m.Run()
		return
	}
	answer := roles[name](os.Args[1:])
	fmt.Println("ready")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		fmt.Println(answer(strings.Fields(lines.Text())))
	}
	os.Exit(0)
}

// Must ends a child that has met an error.
func Must(err error) {
	if err != nil {
		panic(err)
	}
}

// Child is the test binary in a role. It is killed at the end of the test.
type Child struct {
	PID int

	t      testing.TB
	in     io.Writer
	out    *bufio.Reader
	stderr bytes.Buffer
	kill   func()
}

// Start starts a child and waits until it is ready.
func Start(t testing.TB, role string, args ...string) *Child {
	t.Helper()
	return StartWith(t, nil, role, args...)
}

// StartWith is Start with other credentials or namespaces.
func StartWith(t testing.TB, attr *syscall.SysProcAttr, role string, args ...string) *Child {
	t.Helper()
	// By this name any user can run it, wherever it lies.
	cmd := exec.Command("/proc/self/exe", args...)
	c := &Child{t: t}
	cmd.Env = append(os.Environ(), roleVariable+"="+role)
	cmd.SysProcAttr = attr
	cmd.Stderr = &c.stderr
	in, err := cmd.StdinPipe()
	Check(t, err)
	out, err := cmd.StdoutPipe()
	Check(t, err)
	Check(t, cmd.Start())
	c.PID = cmd.Process.Pid
	c.in = in
	c.out = bufio.NewReader(out)
	c.kill = sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	t.Cleanup(func() {
		if stderr := c.Kill(); strings.Contains(stderr, "DATA RACE") || t.Failed() && stderr != "" {
			t.Errorf("the %s wrote:\n%s", role, stderr)
		}
	})
	if line := c.Answer(); line != "ready" {
		t.Fatalf("the %s did not start: %q", role, line)
	}
	return c
}

// Tell sends a question and does not wait.
func (c *Child) Tell(question string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.in, question)
	Check(c.t, err)
}

// Answer returns the child's next line, or "" if it has ended.
func (c *Child) Answer() string {
	c.t.Helper()
	return Go(c.t, func() string {
		line, _ := c.out.ReadString('\n')
		return strings.TrimSuffix(line, "\n")
	})()
}

// Ask sends a question and returns the answer.
func (c *Child) Ask(question string) string {
	c.t.Helper()
	c.Tell(question)
	return c.Answer()
}

// Await repeats a question until it gets the wanted answer.
func (c *Child) Await(question, want string) {
	c.t.Helper()
	WaitFor(c.t, fmt.Sprintf("the answer %q to %q", want, question), func() bool { return c.Ask(question) == want })
}

// Kill ends the child, waits for it, and returns what it wrote to stderr.
func (c *Child) Kill() string {
	c.kill()
	return c.stderr.String()
}
