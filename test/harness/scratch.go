package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Scratch returns a new directory that every user may search, with no symlink
// in its path. A mount left below it at the end fails the test.
func Scratch(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "llfeed-test-")
	Check(t, err)
	dir, err = filepath.EvalSymlinks(dir)
	Check(t, err)
	t.Cleanup(func() {
		if leaked := detachAll(t, dir); len(leaked) > 0 {
			t.Errorf("leaked mounts: %q", leaked)
		}
		if len(MountsBelow(t, dir)) > 0 {
			return
		}
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	Check(t, os.Chmod(dir, 0o755))
	return dir
}

// MountsBelow lists the mount points at and below dir, once for each mount.
func MountsBelow(t testing.TB, dir string) []string {
	t.Helper()
	table, err := os.ReadFile("/proc/self/mountinfo")
	Check(t, err)
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	var points []string
	for line := range strings.Lines(string(table)) {
		point := unescape.Replace(strings.Split(line, " ")[4])
		if point == dir || strings.HasPrefix(point, dir+"/") {
			points = append(points, point)
		}
	}
	slices.Sort(points)
	return points
}

// detachAll unmounts everything at and below dir, and returns what there was.
func detachAll(t testing.TB, dir string) []string {
	t.Helper()
	found := MountsBelow(t, dir)
	// A mount that is hidden by another can be reached only in a later round.
	for range found {
		for _, point := range slices.Backward(MountsBelow(t, dir)) {
			_ = unix.Unmount(point, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
		}
	}
	return found
}

// Kinds of scratch file system. All but Ramfs can hold a volume.
const (
	Tmpfs = "tmpfs"
	Ext3  = "ext3"
	Ext4  = "ext4"
	XFS   = "xfs"
	Btrfs = "btrfs"
	Ramfs = "ramfs"
)

// defaultFSSize is above the least that mkfs.xfs accepts. Images are sparse.
const defaultFSSize = 1 << 30

var mkfsFlags = map[string][]string{
	Ext3:  {"-q", "-b", "4096", "-i", "8192", "-E", "lazy_journal_init=1"},
	Ext4:  {"-q", "-b", "4096", "-i", "8192", "-E", "lazy_journal_init=1"},
	XFS:   {"-q", "-l", "size=64m"},
	Btrfs: {"-q"},
}

// FS is a file system of the test's own.
type FS struct {
	Kind  string
	Dir   string // the mount point
	Image string // the file behind the loop device; empty if the kind needs none

	t    testing.TB
	size int64
}

// NewFS makes and mounts a file system. A size of 0 is ample for most tests.
func NewFS(t testing.TB, kind string, size int64) *FS {
	t.Helper()
	NeedRoot(t)
	if size == 0 {
		size = defaultFSSize
	}
	root := Scratch(t)
	fs := &FS{Kind: kind, Dir: filepath.Join(root, kind), t: t, size: size}
	Check(t, os.Mkdir(fs.Dir, 0o755))
	if flags, onDevice := mkfsFlags[kind]; onDevice {
		NeedTools(t, "mkfs."+kind, "mount")
		if _, err := os.Stat("/dev/loop-control"); err != nil {
			Skip(t, "needs loop devices: %v", err)
		}
		fs.Image = filepath.Join(root, "image")
		Check(t, os.WriteFile(fs.Image, nil, 0o600))
		Check(t, os.Truncate(fs.Image, size))
		Run(t, exec.Command("mkfs."+kind, append(slices.Clone(flags), fs.Image)...)).OK()
	}
	fs.Mount()
	// The unmount is lazy, because a child that another test is forking may hold a descriptor.
	// It would silently take the mounts below with it, so they are counted first.
	t.Cleanup(func() {
		if mounts := detachAll(t, fs.Dir); len(mounts) > 1 {
			t.Errorf("leaked mounts: %q", mounts[1:])
		}
	})
	return fs
}

// Mount mounts the file system, which NewFS has done once.
func (fs *FS) Mount() {
	fs.t.Helper()
	if fs.Image == "" {
		Check(fs.t, unix.Mount("scratch", fs.Dir, fs.Kind, 0, "mode=0755,size="+strconv.FormatInt(fs.size, 10)))
		return
	}
	// The loop device clears itself when its last user goes.
	r := Run(fs.t, exec.Command("mount", "-t", fs.Kind, "-o", "loop", fs.Image, fs.Dir))
	if strings.Contains(r.Stderr, "unknown filesystem type") {
		Skip(fs.t, "the kernel lacks %s", fs.Kind)
	}
	r.OK()
}

// Unmount unmounts the file system, so that the kernel forgets what it cached.
func (fs *FS) Unmount() {
	fs.t.Helper()
	WaitFor(fs.t, fs.Dir+" to be free", func() bool { return unix.Unmount(fs.Dir, 0) == nil })
}

// SetFlags replaces the mount's flags, such as MS_NOEXEC.
func (fs *FS) SetFlags(flags uintptr) {
	fs.t.Helper()
	Check(fs.t, unix.Mount("", fs.Dir, "", unix.MS_REMOUNT|unix.MS_BIND|flags, ""))
}
