package harness

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const (
	shutdownRequest = 0x8004587d // FS_IOC_SHUTDOWN
	noLogFlush      = 2
	loopMajor       = 7
)

// FailDisk makes a scratch file system drop all that it has not synced.
func FailDisk(t testing.TB, fs *FS) {
	t.Helper()
	fd, err := unix.Open(fs.Dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	Check(t, err)
	defer unix.Close(fd)
	// On any other file system, the request would take the machine down.
	var st unix.Stat_t
	Check(t, unix.Fstat(fd, &st))
	major := unix.Major(st.Dev)
	image, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", major, unix.Minor(st.Dev)))
	onLoopDevice := err == nil && major == loopMajor
	onOwnImage := fs.Image != "" && strings.TrimSuffix(string(image), "\n") == fs.Image
	if !onLoopDevice || !onOwnImage {
		t.Fatalf("%s is not on the loop device of %q, but on that of %q (%v)", fs.Dir, fs.Image, image, err)
	}
	Check(t, unix.IoctlSetPointerInt(fd, shutdownRequest, noLogFlush))
}

// CutPower stops the server and the disks without warning.
func CutPower(t testing.TB, v *Volume, disks ...*FS) {
	t.Helper()
	v.Kill()
	for _, fs := range disks {
		FailDisk(t, fs)
	}
}

// Reboot mounts the disks afresh after a kill. The server is left to the caller.
func Reboot(t testing.TB, v *Volume, disks ...*FS) {
	t.Helper()
	for _, point := range v.Mounts() {
		_ = unix.Unmount(point, unix.MNT_DETACH) // Unmounting a disk fails if one is left.
	}
	for _, fs := range disks {
		fs.Unmount()
		// A mount namespace made meanwhile has a copy of the mount, and mounting again would
		// bring back that failed file system. Removing the mount point detaches every copy.
		Check(t, errors.Join(os.Remove(fs.Dir), os.Mkdir(fs.Dir, 0o755)))
		WaitFor(t, "the loop device to be released", func() bool { return !hasLoopDevice(fs) })
		fs.Mount()
	}
}

func hasLoopDevice(fs *FS) bool {
	files, _ := filepath.Glob("/sys/block/loop*/loop/backing_file") // The pattern is valid.
	return slices.ContainsFunc(files, func(file string) bool {
		image, _ := os.ReadFile(file) // The device may just have been released.
		return string(image) == fs.Image+"\n"
	})
}
