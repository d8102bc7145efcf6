package feedfs

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func readAsTold(args []string) func([]string) string {
	var fd int
	return func(question []string) string {
		var err error
		switch question[0] {
		case "open":
			fd, err = unix.Open(args[0], unix.O_RDONLY|unix.O_CLOEXEC, 0)
		case "read":
			return read(fd, 4096)
		case "close":
			err = unix.Close(fd)
		case "close-copy":
			var copied int
			if copied, err = unix.Dup(fd); err == nil {
				err = unix.Close(copied)
			}
		case "spawn":
			err = exec.Command("true").Run()
		case "exec":
			err = unix.Exec("/proc/self/exe", os.Args, os.Environ())
		case "exit":
			os.Exit(0)
		}
		return fmt.Sprint(err)
	}
}

func TestOnlyAnExplicitCloseAcknowledges(t *testing.T) {
	for _, c := range []struct {
		steps []string
		acked int
	}{
		{[]string{"close"}, 3},
		{[]string{"spawn", "close"}, 3},
		{[]string{"exit"}, 0},
		{[]string{"exec"}, 0},
		{nil, 0},
		{[]string{"spawn"}, 0},
		{[]string{"close-copy"}, 0},
	} {
		t.Run(fmt.Sprint(c.steps, " and killed"), func(t *testing.T) {
			f := start(t, 3)
			reader := mt.Start(t, "reader", f.path)
			mt.Equal(t, "open", reader.Ask("open"), "<nil>")
			mt.Equal(t, "read", reader.Ask("read"), "1-3")
			for _, step := range c.steps {
				reader.Ask(step)
			}
			reader.Kill()
			f.wantState(c.acked, false)
		})
	}
}

func TestOneReaderAtATime(t *testing.T) {
	f := start(t, 100)
	for seq := 1; seq <= 50; seq++ {
		fd, closeFd := f.open(0)
		mt.Equal(t, "read", read(fd, entrySize), fmt.Sprintf("%d-%d", seq, seq))
		closeFd()
	}
	f.open(0)
	_, err := unix.Open(f.path, unix.O_RDONLY, 0)
	mt.WantErrno(t, "a second open", err, unix.EBUSY)
}

func TestOnlyOwnerAndRootMayRead(t *testing.T) {
	f := start(t, 1)
	for uid, want := range map[uint32]string{owner: "<nil>", owner + 1: unix.EACCES.Error()} {
		reader := mt.StartWith(t, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid}}, "reader", f.path)
		mt.Equal(t, fmt.Sprint("open by ", uid), reader.Ask("open"), want)
		reader.Kill()
	}
	for _, flags := range []int{unix.O_WRONLY, unix.O_RDWR, unix.O_TRUNC} {
		_, err := unix.Open(f.path, flags, 0)
		mt.WantErrno(t, "open for writing", err, unix.EROFS)
	}
	mt.WantErrno(t, "chmod", os.Chmod(f.path, 0o444), unix.EROFS)
}

func TestOldNodeDoesNotOpenNewFeed(t *testing.T) {
	f := start(t, 1)
	fd, _ := f.open(unix.O_PATH)
	f.Ask("recreate")
	_, err := unix.Open(fmt.Sprint("/proc/self/fd/", fd), unix.O_RDONLY, 0)
	mt.WantErrno(t, "open", err, unix.ENOENT)
	f.wantState(0, false)
	f.open(0)
}

func TestDirectory(t *testing.T) {
	f := start(t, 0)
	list := func() string {
		entries, err := os.ReadDir(f.dir)
		mt.Check(t, err)
		return fmt.Sprint(entries)
	}
	mt.Equal(t, "listing", list(), "[- f]")
	var stat unix.Stat_t
	mt.Check(t, unix.Stat(f.path, &stat))
	mt.Equal(t, "mode, owner and time", fmt.Sprintf("%o %d %d", stat.Mode, stat.Uid, stat.Mtim.Sec), "100400 1001 5")
	f.Ask("destroy")
	mt.Equal(t, "listing", list(), "[]")
}

func TestRestartAndClose(t *testing.T) {
	f := start(t, 0)
	f.Kill()
	f.Child = mt.Start(t, "server", f.dir)
	f.Ask("add 1")
	fd, _ := f.open(0)
	mt.Equal(t, "read", read(fd, 4096), "1-1")

	mt.Equal(t, "close", f.Ask("close"), "<nil>")
	f.wantState(0, false)
	mt.Equal(t, "read", read(fd, 4096), "ENOTCONN")
	state, _, err := mounts.Inspect(f.dir)
	mt.Check(t, err)
	mt.Equal(t, "state", state, mounts.Unmounted)
}
