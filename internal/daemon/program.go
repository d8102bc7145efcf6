package daemon

// A server is replaced by executing the installed program in its own process. The pid stays,
// so a shell, systemd or any other supervisor notices nothing. There is no way back from an
// exec but another one, and so the new program first has to pass a trial in a child process,
// and is given the old one's file to go back to.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/handover"
)

const (
	// handoverVariable says where the state is: "trial" for the standard input, or PID:DESCRIPTOR.
	handoverVariable = "LFS_HANDOVER"
	trial            = "trial"
	// trialPassed is all that a program prints if it can take over.
	trialPassed = "ready to take over\n"
	// startLimit bounds a trial, and likewise the taking over.
	startLimit = 20 * time.Second
	// timePerFile is what a trial gets on top for each file that the mount knows.
	timePerFile = 20 * time.Microsecond
	ownProgram  = "/proc/self/exe"
)

// parentDeathSignal is read on the main thread, as only that one has it.
var parentDeathSignal = func() (signal int32) {
	_ = unix.Prctl(unix.PR_GET_PDEATHSIG, uintptr(unsafe.Pointer(&signal)), 0, 0, 0) // Then there is none.
	return signal
}()

// Program is how this process was started, and can be started again.
type Program struct {
	process *handover.Process
	tried   os.FileInfo // the file that has passed the last trial
}

// ThisProgram describes a process that has not taken over from another program. It must be
// called before the working directory changes.
func ThisProgram() *Program {
	name, _ := os.ReadFile("/proc/self/comm") // It is only for ps.
	return &Program{process: &handover.Process{
		Program: []byte(InstalledPath()), Arguments: toBytes(os.Args), Environment: toBytes(os.Environ()),
		Name: bytes.TrimSuffix(name, []byte("\n")), Detached: detached,
	}}
}

// InstalledPath returns the path by which this program was found. It keeps symbolic links,
// as an upgrade may consist in changing one.
func InstalledPath() string {
	path, err := exec.LookPath(os.Args[0])
	if err == nil {
		path, err = filepath.Abs(path)
	}
	own, ownErr := os.Stat(ownProgram)
	if err == nil && ownErr == nil && isFile(path, own) {
		return path
	}
	path, _ = os.Executable() // Without /proc the server fails with a better message.
	return path
}

func isFile(path string, file os.FileInfo) bool {
	now, err := os.Stat(path)
	return err == nil && os.SameFile(now, file) && now.ModTime().Equal(file.ModTime())
}

// Path returns where a new program is expected.
func (p *Program) Path() string { return string(p.process.GetProgram()) }

// Try asks the installed program whether it could take over a server like this one.
func (p *Program) Try(ctx context.Context, state *handover.State) error {
	file, err := os.Stat(p.Path())
	if err != nil {
		return format.Errorf(format.ErrnoOf(err), "%v", format.ErrnoOf(err))
	}
	message, err := proto.Marshal(state)
	if err != nil {
		return err
	}
	limit := (startLimit + time.Duration(state.GetKnownFiles())*timePerFile).Truncate(time.Second)
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	// A release that knows of no trial takes this for a harmless question.
	child := exec.CommandContext(ctx, p.Path(), "--version")
	child.Env = append(toStrings(p.process.GetEnvironment()), handoverVariable+"="+trial)
	var stdout, stderr firstKilobyte
	child.Stdin = bytes.NewReader(message)
	child.Stdout = &stdout
	child.Stderr = &stderr
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	child.Cancel = func() error { return unix.Kill(-child.Process.Pid, unix.SIGKILL) }
	child.WaitDelay = time.Second
	err = child.Run()
	complaint, _, _ := strings.Cut(string(stderr), "\n")
	switch {
	case err == nil && string(stdout) == trialPassed:
		p.tried = file
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return format.Errorf(syscall.ETIMEDOUT, "it gave no answer in %v", limit)
	case child.ProcessState == nil:
		return format.Errorf(format.ErrnoOf(err), "%v", format.ErrnoOf(err))
	case err == nil:
		return format.Errorf(syscall.EOPNOTSUPP, "it is too old for that, or is not lfs")
	case complaint != "" && child.ProcessState.ExitCode() == int(syscall.EPROTONOSUPPORT):
		// It knows of trials, but not this server's formats or flags.
		return format.Errorf(syscall.EOPNOTSUPP, "%s", format.QuoteLine(complaint))
	case complaint != "":
		return format.Errorf(syscall.ENOEXEC, "%s", format.QuoteLine(complaint))
	}
	return format.Errorf(syscall.ENOEXEC, "it ended with %v", child.ProcessState)
}

// firstKilobyte keeps the start of what is written to it.
type firstKilobyte []byte

func (k *firstKilobyte) Write(b []byte) (int, error) {
	*k = append(*k, b[:min(len(b), 1024-len(*k))]...)
	return len(b), nil
}

// Replace executes the program that has passed the trial, and passes it a suspended server.
// If that fails, it executes this program again. It returns only if that fails too.
func (p *Program) Replace(state *handover.State, stop bool) error {
	state.Process = proto.CloneOf(p.process)
	state.Process.Stop = stop
	own, err := unix.Open(ownProgram, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err == nil && !isFile(p.Path(), p.tried) {
		err = errors.New("it has changed since its trial")
	}
	if err == nil {
		state.Process.PredecessorFd = int32(own)
		err = execute(p.Path(), state)
	}
	return goBack(ownProgram, state, err)
}

// goBack executes the old program, which is at path, and tells it why.
func goBack(path string, state *handover.State, cause error) error {
	if own := state.Process.GetPredecessorFd(); own != 0 {
		unix.CloseOnExec(int(own))
	}
	state.Process.PredecessorFd = 0
	state.Process.Failure = strings.ToValidUTF8(cause.Error(), "?")
	return fmt.Errorf("%w; nor can the old program go on: %w", cause, execute(path, state))
}

// execute returns only if it fails.
func execute(path string, state *handover.State) error {
	message, err := proto.Marshal(state)
	if err != nil {
		return err
	}
	fd, err := unix.MemfdCreate("handover", 0)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	if _, err := io.Copy(file, bytes.NewReader(message)); err != nil {
		return err
	}
	for _, passed := range slices.Concat(state.GetDescriptors(), []int32{state.Process.GetPredecessorFd()}) {
		if _, err := unix.FcntlInt(uintptr(passed), unix.F_SETFD, 0); err != nil && passed != 0 {
			return fmt.Errorf("pass on descriptor %d: %w", passed, err)
		}
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(parentDeathSignal), 0, 0, 0) // The signal is a valid one.
	whereStateIs := fmt.Sprintf("%s=%d:%d", handoverVariable, os.Getpid(), fd)
	env := append(toStrings(state.Process.GetEnvironment()), whereStateIs)
	return syscall.Exec(path, toStrings(state.Process.GetArguments()), env)
}

func toBytes(list []string) (converted [][]byte) {
	for _, s := range list {
		converted = append(converted, []byte(s))
	}
	return converted
}

func toStrings(list [][]byte) (converted []string) {
	for _, b := range list {
		converted = append(converted, string(b))
	}
	return converted
}
