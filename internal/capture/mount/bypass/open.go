package bypass

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/kernel/procfs"
)

// openFiles tells whether what a process has open is among the plain files. It goes by the
// file and not by its path, which in a container or a detached mount could be anything.
type openFiles struct {
	dir     string
	top     int // the plain directory
	topStat unix.Statx_t
	topLink string // what /proc calls top
	// mapped is the file system's device as /proc/PID/maps writes it.
	mapped string
	// verdicts says by inode number whether a file is below top.
	verdicts map[uint64]bool
}

// openWays returns the other processes that hold any of the files below the descriptor top,
// which is the root of a mount. device is that mount's, and dir is where users know the files.
func openWays(dir string, top int, device uint64) (ways Ways, err error) {
	o := openFiles{dir: dir, top: top, mapped: fmt.Sprintf("%02x:%02x", unix.Major(device), unix.Minor(device))}
	o.topStat, err = statWithoutAsking(top, "")
	if err != nil {
		return nil, err
	}
	o.topLink, err = linkOf(top)
	if err != nil {
		return nil, err
	}
	o.verdicts = map[uint64]bool{o.topStat.Ino: true}
	pids, _ := procfs.List() // Without /proc there is nobody to name.
	for _, pid := range pids {
		if pid == os.Getpid() || !o.heldBy(pid) {
			continue
		}
		if comm, err := procfs.Comm(pid); err == nil {
			ways = append(ways, Way{Kind: Open, Holder: mounts.Process{PID: pid, Comm: comm}.String()})
		}
	}
	return ways, nil
}

func linkOf(fd int) (string, error) { return os.Readlink("/proc/self/fd/" + strconv.Itoa(fd)) }

func (o *openFiles) heldBy(pid int) bool {
	proc := procfs.Dir(pid)
	links := procfs.Links(pid)
	return slices.ContainsFunc(append(links, o.mappings(proc)...), func(link string) bool {
		// Other servers hold directories through detached mounts: a watch further up, say.
		return o.isPlainFile(link) && (o.namedInDir(link) || !isServer(pid))
	})
}

// mappings returns the links to the mapped files that may be among ours.
func (o *openFiles) mappings(proc string) (links []string) {
	maps, _ := os.ReadFile(proc + "/maps")
	for line := range strings.Lines(string(maps)) {
		// The fields are the addresses, the rights, the offset, the device and the inode.
		fields := strings.SplitN(line, " ", 6)
		if len(fields) < 6 || fields[3] != o.mapped {
			continue
		}
		inode, _ := strconv.ParseUint(fields[4], 10, 64)
		if below, judged := o.verdicts[inode]; judged && !below {
			continue
		}
		start, end, _ := strings.Cut(fields[0], "-")
		links = append(links, proc+"/map_files/"+strings.TrimLeft(start, "0")+"-"+strings.TrimLeft(end, "0"))
	}
	return links
}

// isPlainFile judges the file that a link in /proc leads to.
func (o *openFiles) isPlainFile(link string) bool {
	st, err := statWithoutAsking(unix.AT_FDCWD, link)
	if err != nil || deviceOf(&st) != deviceOf(&o.topStat) || st.Nlink == 0 {
		return false
	}
	below, judged := o.verdicts[st.Ino]
	if !judged {
		below, err = o.isBelowTop(link, st.Ino)
		if err != nil {
			return o.namedInDir(link)
		}
		o.verdicts[st.Ino] = below
	}
	// Of a file's several names, the kernel may have given one that is elsewhere.
	hasOtherNames := st.Nlink > 1 && st.Mode&unix.S_IFMT != unix.S_IFDIR
	return below || (hasOtherNames && o.namedInDir(link))
}

// isBelowTop opens a file again through top's mount. The kernel then gives its path from top,
// or "/" for one that is not below that.
func (o *openFiles) isBelowTop(link string, inode uint64) (bool, error) {
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, link, unix.AT_SYMLINK_FOLLOW)
	if err != nil {
		return false, err
	}
	fd, err := unix.OpenByHandleAt(o.top, handle, unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return false, err
	}
	defer unix.Close(fd)
	if st, err := statWithoutAsking(fd, ""); err != nil || st.Ino != inode {
		return false, unix.ESTALE // The descriptor has been used for another file meanwhile.
	}
	path, err := linkOf(fd)
	return path != "/" && mounts.Within(path, o.topLink), err
}

func (o *openFiles) namedInDir(link string) bool {
	path, err := os.Readlink(link)
	return err == nil && mounts.Within(path, o.dir)
}

// isServer reports whether root runs a process, from a program with the name of ours.
func isServer(pid int) bool {
	program := func(dir string) string {
		path, _ := os.Readlink(dir + "/exe")
		return filepath.Base(strings.TrimSuffix(path, " (deleted)"))
	}
	return procfs.BelongsToRoot(pid) && program(procfs.Dir(pid)) == program("/proc/self")
}
