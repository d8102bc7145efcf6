package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

const (
	// parentVariable holds the parent's pid, so that no other process mistakes it for its own.
	parentVariable = "LFS_DAEMON_PARENT"
	readyFD        = 3
)

var isChild = os.Getenv(parentVariable) == strconv.Itoa(os.Getppid())

// detached says that nobody reads this process's stderr: it is that child, or its successor.
var detached = isChild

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
	if toJournal() {
		child.Env = append(child.Env, journalVariable+"=1")
	}
	child.ExtraFiles = []*os.File{childsEnd}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	closeAllOnExec() // What the shell passed on would be held for the server's lifetime.
	complaints, err := child.StderrPipe()
	if err == nil {
		err = child.Start()
	}
	childsEnd.Close()
	if err != nil {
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
	if err == nil {
		err = syscall.ESHUTDOWN
	}
	return 0, fmt.Errorf("the server ended before it was ready: %w", err)
}

// closeAllOnExec keeps every descriptor but the standard three from the programs that
// this process starts. close_range(2) could do that only from Linux 5.11 on.
func closeAllOnExec() {
	entries, _ := os.ReadDir("/proc/self/fd") // Without /proc the server fails with a better message.
	for _, entry := range entries {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}
}

// Server is what has become ready.
type Server interface {
	// StateFD is the directory for the server's messages.
	StateFD() int
	// BeforeRelease registers what must let go of that directory at a stop.
	BeforeRelease(func())
	// LogStart and LogStop write the first and the last message of a run.
	LogStart()
	LogStop()
}

// Ready tells whoever started this process, a parent or systemd, that its server is ready.
func Ready(server Server, log *Log) {
	if detached {
		log.detach(server.StateFD())
	}
	server.LogStart()
	server.BeforeRelease(func() {
		notify(systemd.SdNotifyStopping)
		server.LogStop()
		if detached {
			log.file.close()
		}
	})
	// This comes first, because systemd takes the parent's exit for the service's.
	notify(fmt.Sprintf("%s\nMAINPID=%d", systemd.SdNotifyReady, os.Getpid()))
	if isChild {
		ready := os.NewFile(readyFD, "ready")
		defer ready.Close()
		_, _ = ready.Write([]byte{0}) // The parent may have been interrupted.
	}
}

// NotifyReady is Ready for a process that has no volume of its own.
func NotifyReady() { notify(systemd.SdNotifyReady) }

// notify does nothing unless systemd has asked for it.
func notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		slog.Warn("cannot notify systemd", "error", err)
	}
}
