package crash

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

const (
	shutdownRequest = 0x8004587d // FS_IOC_SHUTDOWN
	noLogFlush      = 2
	loopMajor       = 7
)

// failDisk makes a scratch file system drop all that it has not synced.
func failDisk(t *testing.T, fs *harness.FS) {
	t.Helper()
	fd, err := unix.Open(fs.Dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	harness.Check(t, err)
	defer unix.Close(fd)
	// On any other file system, the request would take the machine down.
	var st unix.Stat_t
	harness.Check(t, unix.Fstat(fd, &st))
	image, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", unix.Major(st.Dev), unix.Minor(st.Dev)))
	if err != nil || unix.Major(st.Dev) != loopMajor || fs.Image == "" || strings.TrimSuffix(string(image), "\n") != fs.Image {
		t.Fatalf("%s is not on the loop device of %q, but on that of %q (%v)", fs.Dir, fs.Image, image, err)
	}
	harness.Check(t, unix.IoctlSetPointerInt(fd, shutdownRequest, noLogFlush))
}

// cutPower stops the server and the disks without warning.
func cutPower(t *testing.T, v *harness.Volume, disks ...*harness.FS) {
	t.Helper()
	v.Kill()
	for _, fs := range disks {
		failDisk(t, fs)
	}
}

// reboot mounts the disks afresh after a kill. The server is left to the caller.
func reboot(t *testing.T, v *harness.Volume, disks ...*harness.FS) {
	t.Helper()
	for _, point := range v.Mounts() {
		_ = unix.Unmount(point, unix.MNT_DETACH) // Unmounting a disk fails if one is left.
	}
	for _, fs := range disks {
		fs.Unmount()
		// A mount namespace made meanwhile has a copy of the mount, and mounting again would
		// bring back that failed file system. Removing the mount point detaches every copy.
		harness.Check(t, errors.Join(os.Remove(fs.Dir), os.Mkdir(fs.Dir, 0o755)))
		harness.WaitFor(t, "the loop device to be released", func() bool { return !hasLoopDevice(fs) })
		fs.Mount()
	}
}

func hasLoopDevice(fs *harness.FS) bool {
	files, _ := filepath.Glob("/sys/block/loop*/loop/backing_file") // The pattern is valid.
	return slices.ContainsFunc(files, func(file string) bool {
		image, _ := os.ReadFile(file) // The device may just have been released.
		return string(image) == fs.Image+"\n"
	})
}

// newDurable makes a volume whose directory survives a power failure.
func newDurable(t *testing.T, opts harness.Options) *harness.Volume {
	t.Helper()
	v := harness.New(t, opts)
	dir, err := os.Open(opts.FS.Dir)
	harness.Check(t, err)
	defer dir.Close()
	harness.Check(t, unix.Syncfs(int(dir.Fd())))
	return v
}
