package harness

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
)

const roleVariable = "LLFEED_TEST_ROLE"

// Roles are the programs that a test binary can stand in for, by name.
type Roles map[string]func(args []string) error

// Main is the TestMain of a package that uses Volume.Child.
func Main(m *testing.M, roles Roles) {
	name := os.Getenv(roleVariable)
	if name == "" {
		os.Exit(m.Run())
	}
	if err := roles[name](os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// Child starts the test binary in one of its roles.
func (v *Volume) Child(u User, role string, args ...string) *Process {
	v.t.Helper()
	self, err := os.Executable()
	Check(v.t, err)
	if u.UID != 0 {
		self = v.Publish(self)
	}
	cmd := u.Command(v.Command(self, args...))
	cmd.Env = append(cmd.Env, roleVariable+"="+role)
	return Spawn(v.t, cmd)
}

// RoleCommand is the command line that runs the test binary in a role, as a Wrapper does.
func RoleCommand(t testing.TB, role string, args ...string) []string {
	t.Helper()
	self, err := os.Executable()
	Check(t, err)
	return append([]string{"env", roleVariable + "=" + role, self}, args...)
}

// WaitInSyscall waits until a thread sleeps in the system call with this number.
func WaitInSyscall(t testing.TB, tid, number int) {
	t.Helper()
	WaitFor(t, fmt.Sprintf("thread %d to block in system call %d", tid, number), func() bool {
		state, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", tid))
		return strings.HasPrefix(string(state), strconv.Itoa(number)+" ")
	})
}
