package mounts

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func use(args []string) func([]string) string {
	if slices.Contains(args, "contained") {
		mt.Must(mt.DropOthers(args[1]))
	}
	path := args[1]
	switch how := args[0]; how {
	case "cwd":
		mt.Must(unix.Chdir(path))
	case "root":
		mt.Must(unix.Chroot(path))
	case "cover":
		mt.Must(unix.Mount("other", path, "tmpfs", 0, ""))
		mt.Must(unix.Chdir(path))
	default:
		fd, err := unix.Open(path, unix.O_RDONLY, 0)
		mt.Must(err)
		if how == "map" {
			_, err = unix.Mmap(fd, 0, 1, unix.PROT_READ, unix.MAP_SHARED)
			mt.Must(err)
			mt.Must(unix.Close(fd))
		}
	}
	return nil
}

func TestUsers(t *testing.T) {
	root := mt.Scratch(t)
	dir := mt.Mkdir(t, root, "a\nb")
	sub := mt.Mkdir(t, dir, "sub")
	mt.Check(t, os.WriteFile(sub+"/file", []byte("x"), 0o600))
	ownMounts := &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}

	want := []int{
		mt.Start(t, "user", "cwd", dir).PID,
		mt.Start(t, "user", "root", sub).PID,
		mt.Start(t, "user", "open", sub+"/file").PID,
		mt.Start(t, "user", "map", sub+"/file").PID,
		mt.StartWith(t, ownMounts, "user", "cwd", sub, "contained").PID,
	}
	mt.Start(t, "user", "cwd", mt.Mkdir(t, dir+"-sibling"))
	mt.StartWith(t, ownMounts, "user", "cover", dir, "contained")

	users, err := Users(dir)
	mt.Check(t, err)
	var got []int
	for _, user := range users {
		got = append(got, user.PID)
		mt.Equal(t, "comm", user.Comm, "exe")
	}
	slices.Sort(want)
	mt.Equal(t, "users", fmt.Sprint(got), fmt.Sprint(want))
}
