package sink

import (
	"errors"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Split divides a clean path into its directory and its last name.
func Split(path string) (dir, name string) {
	slash := strings.LastIndexByte(path, '/')
	if slash == 0 {
		return "/", path[1:]
	}
	return path[:max(slash, 0)], path[slash+1:]
}

func join(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

// isMoved reports whether a path no longer leads where it did.
func isMoved(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) ||
		errors.Is(err, syscall.ELOOP) || errors.Is(err, syscall.ESTALE)
}

func pathError(path string, err error) error {
	errno := format.ErrnoOf(err)
	return format.Errorf(errno, "%s: %v", format.Quote(path), errno)
}

// uninterrupted repeats a call that one of Go's own signals cut short in FUSE.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}

// openDir opens a directory whose path may exceed PATH_MAX. It follows no symlink:
// users choose the names, and must not lead a privileged sink out of the volume.
func openDir(path string, flags int) (int, error) {
	if !strings.HasPrefix(path, "/") { // The path was too long for an entry, and lost its beginning.
		return -1, syscall.ENOENT
	}
	for at := unix.AT_FDCWD; ; {
		piece, rest := cutForKernel(path)
		how := unix.OpenHow{Flags: uint64(flags), Resolve: unix.RESOLVE_NO_SYMLINKS}
		if len(path) >= unix.PathMax {
			how.Flags = unix.O_PATH
		}
		how.Flags |= unix.O_DIRECTORY | unix.O_CLOEXEC
		var fd int
		err := uninterrupted(func() (err error) {
			fd, err = unix.Openat2(at, piece, &how)
			return err
		})
		if at != unix.AT_FDCWD {
			unix.Close(at)
		}
		if err != nil || rest == "" {
			return fd, err
		}
		at = fd
		path = rest
	}
}

// cutForKernel splits off as many of a path's first names as one system call takes.
func cutForKernel(path string) (piece, rest string) {
	if len(path) < unix.PathMax {
		return path, ""
	}
	cut := strings.LastIndexByte(path[:unix.PathMax], '/')
	return path[:max(cut, 0)], path[cut+1:]
}

// Attributes are what lstat says of a file.
type Attributes struct {
	Inode uint64
	Mode  uint32
	Stat  format.Stat

	device uint64
}

// statAt describes a name in dir, or dir itself. An entry can arrive before the
// kernel has heard of its operation's end, so only with fresh is the answer surely
// no older than the entry.
func statAt(dir int, name string, fresh bool) (Attributes, error) {
	flags := unix.AT_SYMLINK_NOFOLLOW | unix.AT_EMPTY_PATH | unix.AT_NO_AUTOMOUNT
	if fresh {
		flags |= unix.AT_STATX_FORCE_SYNC
	}
	var st unix.Statx_t
	err := uninterrupted(func() error { return unix.Statx(dir, name, flags, unix.STATX_BASIC_STATS, &st) })
	at := func(t unix.StatxTimestamp) format.FileTime { return format.FileTime{Sec: t.Sec, Nsec: t.Nsec} }
	return Attributes{
		Inode: st.Ino, Mode: uint32(st.Mode), device: unix.Mkdev(st.Dev_major, st.Dev_minor),
		Stat: format.Stat{
			Valid: err == nil, Size: st.Size, Owner: st.Uid, Group: st.Gid, Nlink: st.Nlink,
			Atime: at(st.Atime), Mtime: at(st.Mtime), Ctime: at(st.Ctime),
		},
	}, err
}

// Lstat describes the file that has a path now. It leaves no entry in any feed,
// and gives ENOENT if there is no such file.
func Lstat(path string) (a Attributes, err error) {
	dir, name := Split(path)
	fd, err := openDir(dir, unix.O_PATH)
	if err == nil {
		a, err = statAt(fd, name, true)
		unix.Close(fd)
	}
	if isMoved(err) {
		err = syscall.ENOENT
	}
	if err != nil {
		return a, pathError(path, err)
	}
	return a, nil
}
