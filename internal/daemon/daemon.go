// Package daemon puts a server into the background once it is ready. Go cannot
// fork, so the program runs itself again, and relays that child's complaints until
// it has started.
package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// parentVariable holds the parent's pid, so that no other process mistakes it for its own.
	parentVariable = "LFS_DAEMON_PARENT"
	readyFD        = 3
)

var isChild = os.Getenv(parentVariable) == strconv.Itoa(os.Getppid())

// IsChild reports whether Spawn started this process.
func IsChild() bool { return isChild }

// Spawn runs this command again, in a session of its own. It returns 0 once that is
// ready, or else its exit status.
func Spawn(stderr io.Writer) (status int, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	ready, childsEnd, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer ready.Close()
	child := exec.Command(self, os.Args[1:]...)
	child.Args[0] = os.Args[0]
	child.Env = append(os.Environ(), fmt.Sprintf("%s=%d", parentVariable, os.Getpid()))
	child.ExtraFiles = []*os.File{childsEnd}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	// Descriptors that the shell passed on would be held for the server's lifetime.
	_ = unix.CloseRange(readyFD, ^uint(0), unix.CLOSE_RANGE_CLOEXEC)
	complaints, err := child.StderrPipe()
	if err == nil {
		err = child.Start()
	}
	if childsEnd.Close(); err != nil {
		return 0, fmt.Errorf("start the server: %w", err)
	}
	_ = os.Chdir("/")                  // Or this process would count as using the directory.
	_, _ = io.Copy(stderr, complaints) // It ends when the child is ready, or has ended.
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return 0, child.Process.Release()
	}
	err = child.Wait()
	if code := child.ProcessState.ExitCode(); code > 0 {
		return code, nil
	}
	return 0, fmt.Errorf("the server ended before it was ready: %w", errOrStopped(err))
}

func errOrStopped(err error) error {
	if err == nil {
		return syscall.ESHUTDOWN
	}
	return err
}

// Server is what has become ready.
type Server interface {
	// StateFD is the directory for the server's messages.
	StateFD() int
	// BeforeRelease registers what must let go of that directory at a stop.
	BeforeRelease(func())
}

// Ready tells whoever started this process that its server is ready.
func Ready(server Server) {
	if !isChild {
		return
	}
	ready := os.NewFile(readyFD, "ready")
	defer ready.Close()
	log := &logFile{dir: server.StateFD()}
	if err := log.open(); err != nil { // A full disk is no reason not to serve.
		slog.Warn("the server's messages will be lost", "error", err)
		log.close()
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(log, nil)))
	server.BeforeRelease(log.close)
	_, _ = ready.Write([]byte{0}) // The parent may have been interrupted.
}
