package bypass

import (
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/kernel/procfs"
)

// In this file an error from /proc means that a process has gone, or is hidden from us.

// keeper is what keeps a mount namespace in being: a thread, or a file that it is bound to.
type keeper struct {
	pid, tid int    // of the thread; 0 for a file
	path     string // the thread's directory in /proc, or the file
	// shownAs is the file's path in the namespace that it is bound in.
	shownAs string
}

// keepers lists the mount namespaces by their names, such as "mnt:[4026531841]".
type keepers struct {
	names []string // in the order of discovery
	of    map[string][]keeper
}

func (ks *keepers) add(name string, k keeper) {
	if ks.of[name] == nil {
		ks.names = append(ks.names, name)
	}
	ks.of[name] = append(ks.of[name], k)
}

// addThread adds the namespace of a thread.
func (ks *keepers) addThread(pid, tid int) {
	dir := procfs.Dir(tid)
	if name, err := os.Readlink(dir + "/ns/mnt"); err == nil {
		ks.add(name, keeper{pid: pid, tid: tid, path: dir})
	}
}

// addProcesses goes by each process's first thread, unless it is to ask them all.
func (ks *keepers) addProcesses(allThreads bool) {
	pids, _ := procfs.List()
	for _, pid := range pids {
		ks.addThread(pid, pid)
	}
	if !allThreads {
		return
	}
	for _, pid := range pids {
		threads, _ := procfs.Threads(pid)
		for _, tid := range threads {
			if tid != pid {
				ks.addThread(pid, tid)
			}
		}
	}
}

// addFiles adds the namespaces that are bound to files in a table. root leads to the table's root.
func (ks *keepers) addFiles(table mounts.Table, root string) {
	for _, m := range table {
		if m.Type == "nsfs" && strings.HasPrefix(m.Root, "mnt:") && !behindOurMount(table, m) {
			ks.add(m.Root, keeper{path: root + m.Point, shownAs: m.Point})
		}
	}
}

// behindOurMount reports whether opening a mount point would take a request to a server of
// ours, which may be this very process.
func behindOurMount(table mounts.Table, m mounts.Mount) bool {
	return slices.ContainsFunc(table, func(other mounts.Mount) bool {
		return other.Ours() && mounts.Within(m.Point, other.Point)
	})
}

// name says who the keeper is. It reports false for one that has gone, or is only passing.
func (k keeper) name() (string, bool) {
	if k.pid == 0 {
		return "the file " + format.Quote(k.shownAs), true
	}
	thread, err := procfs.Comm(k.tid)
	if err != nil || (thread == mounts.PassingThread && procfs.BelongsToRoot(k.tid)) {
		return "", false
	}
	comm, err := procfs.Comm(k.pid)
	return mounts.Process{PID: k.pid, Comm: comm}.String(), err == nil
}

// readTable returns the mounts of the keeper's namespace. Nothing stays open afterwards, as
// that would keep the file systems of a container that has ended.
func (k keeper) readTable() (mounts.Table, error) {
	if k.pid == 0 {
		return readInside(k.path)
	}
	// A thread's table has only the mounts below its root.
	if root, _ := os.Readlink(k.path + "/root"); root != "/" {
		if table, err := readInside(k.path + "/ns/mnt"); err == nil {
			return table, nil
		}
	}
	text, err := os.ReadFile(k.path + "/mountinfo")
	if err != nil {
		return nil, err
	}
	return mounts.ParseTable(k.path+"/mountinfo", string(text))
}

// readInside sends a thread into the namespace that a file stands for, to read its table.
func readInside(path string) (table mounts.Table, err error) {
	done := make(chan struct{})
	kernel.GoOnOwnThread(func() {
		defer close(done)
		mounts.MarkPassingThread()
		table, err = enterAndRead(path)
	})
	<-done
	return table, err
}

func enterAndRead(path string) (mounts.Table, error) {
	// The namespace need not have a /proc that shows this thread.
	self, err := unix.Open("/proc/thread-self", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(self)
	space, err := openNamespace(path)
	if err != nil {
		return nil, err
	}
	defer unix.Close(space)
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return nil, err
	}
	if err := unix.Setns(space, unix.CLONE_NEWNS); err != nil {
		return nil, err
	}
	fd, err := unix.Openat(self, "mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), path)
	defer file.Close()
	text, err := io.ReadAll(file)
	if err != nil {
		return nil, err
	}
	return mounts.ParseTable(path, string(text))
}

// openNamespace opens nothing but a namespace. The path may be in a container, whose owner
// could have put a link to a device there.
func openNamespace(path string) (int, error) {
	place, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(place)
	found, err := statWithoutAsking(place, "")
	if err != nil {
		return -1, err
	}
	own, err := statWithoutAsking(unix.AT_FDCWD, "/proc/thread-self/ns/mnt")
	if err != nil || deviceOf(&found) != deviceOf(&own) {
		return -1, unix.EINVAL
	}
	return unix.Open("/proc/thread-self/fd/"+strconv.Itoa(place), unix.O_RDONLY|unix.O_CLOEXEC, 0)
}

// statWithoutAsking is a stat that no FUSE or NFS server has to answer.
func statWithoutAsking(dir int, path string) (st unix.Statx_t, err error) {
	const flags = unix.AT_STATX_DONT_SYNC | unix.AT_EMPTY_PATH | unix.AT_NO_AUTOMOUNT
	err = unix.Statx(dir, path, flags, unix.STATX_INO|unix.STATX_NLINK|unix.STATX_TYPE, &st)
	return st, err
}

func deviceOf(st *unix.Statx_t) uint64 { return unix.Mkdev(st.Dev_major, st.Dev_minor) }
