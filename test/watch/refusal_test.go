package watch

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestRefusalsNeedAMount(t *testing.T) {
	v := start(t)
	v.Lfs("feed", "new", format.Global, "--mask", "err").Fails(unix.EOPNOTSUPP, "lfs mount")
	v.Stop()

	v.Mode, v.Flags = harness.Mount, []string{"--audit-refusals"}
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "err")
	v.Stop()
	v.Lfs("watch", v.Dir, "--foreground").Fails(unix.EOPNOTSUPP, feed, "lfs mount")
}

func TestARefusedWatchLeavesADeadMount(t *testing.T) {
	v := harness.Start(t, harness.Options{Mode: harness.Mount})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Lfs("undo", "on", format.Global).OK()
	v.Kill()
	v.Lfs("watch", v.Dir, "--foreground").Fails(unix.EOPNOTSUPP, "lfs mount")
	harness.WantErrno(t, "a change meanwhile", os.Mkdir(v.Path("d"), 0o755), unix.ENOTCONN)
	v.Start()
	v.Touch("f")
	v.Expect(feed, "create f")
}

func TestPlantedNamesAreRefused(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	v.Chmod(".", 0o777)
	elsewhere := harness.NewTree(t, filepath.Join(v.Outside, "elsewhere"))
	elsewhere.Write(format.FeedDirName, "kept")
	for _, script := range []string{`ln -s "$1" .lustre`, `mkdir .lustre; ln -s "$1" .lustre/feed`, `: >.lustre`} {
		v.Shell(harness.Alice, "rm -rf .lustre; "+script, elsewhere.Dir).OK()
		for _, flags := range [][]string{nil, {"--state", filepath.Join(harness.Scratch(t), "state")}} {
			v.Lfs(append([]string{"watch", v.Dir, "--foreground"}, flags...)...).Fails(unix.EPERM, format.StateDirName)
		}
	}
	harness.WantLines(t, "where the links led", elsewhere.Names(), []string{"feed file"})
}

func TestStateInsideTheTreeIsRefused(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	v.Lfs("watch", v.Dir, "--foreground", "--state", v.Path("sub/state")).Fails(unix.EINVAL, "inside")
	harness.WantLines(t, "files left", v.Names(), nil)
}

// execOnOldKernel runs a program to which fanotify_init answers as it does to flags
// that it does not know.
func execOnOldKernel(args []string) error {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_FANOTIFY_INIT, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EINVAL)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return errno
	}
	return unix.Exec(args[0], args, os.Environ())
}

func TestOldKernelIsRefused(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	v.Child(harness.Root, "old-kernel", harness.Built(t, "bin/lfs"), "watch", v.Dir, "--foreground").Wait().
		Fails(unix.EOPNOTSUPP, "fanotify_names", "5.9", "lfs mount")
	files, err := os.ReadDir(v.Dir)
	harness.Check(t, err)
	harness.Equal(t, "files left", len(files), 0)
}

func TestWithoutTheFUSEDevice(t *testing.T) {
	harness.NeedTools(t, "chroot", "ldd")
	// The server runs in a root that has no /dev, and the volume under its usual path.
	jail := harness.NewTree(t, harness.NewFS(t, harness.Tmpfs, 0).Dir)
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	lfs := harness.Built(t, "bin/lfs")
	jail.Shell(harness.Root, `cp -L --parents "$1" $(ldd "$1" | grep -o '/[^ ]*') .`, lfs).OK()
	for _, dir := range []string{"/proc", v.FS.Dir, v.Outside} {
		jail.Mkdir(dir)
		harness.Check(t, unix.Mount(dir, jail.Path(dir), "", unix.MS_BIND, ""))
		defer func() { harness.Check(t, unix.Unmount(jail.Path(dir), unix.MNT_DETACH)) }()
	}
	v.Wrapper = []string{"chroot", jail.Dir}
	v.Start()
	defer v.Stop()

	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("a")
	if lines := v.Feedcat(feed, "--drain").OK().Lines(); len(lines) != 1 || !strings.Contains(lines[0], v.Path("a")) {
		t.Errorf("want the creation of a, got %q", lines)
	}
	harness.Equal(t, "the feed file's path", v.FeedInfo(feed).Path, "")
	if log := v.ServerLog(); !strings.Contains(log, "without /dev/fuse") {
		t.Errorf("the server does not say what is missing: %q", log)
	}
}

func TestReadOnlyDirectory(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch, State: filepath.Join(harness.Scratch(t), "state")})
	v.Write("f", "x")
	v.FS.SetFlags(unix.MS_RDONLY)
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "read")
	v.Read("f")
	v.Expect(feed, "read f")
	_, err := os.Stat(v.FeedInfo(feed).Path)
	harness.WantErrno(t, "the feed file", err, 0)
}
