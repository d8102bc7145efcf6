package process

import "golang.org/x/sys/unix"

var (
	archMetadataCalls = []int{
		unix.SYS_UNLINK, unix.SYS_RMDIR,
		unix.SYS_RENAME, unix.SYS_RENAMEAT, unix.SYS_LINK, unix.SYS_SYMLINK, unix.SYS_MKDIR, unix.SYS_MKNOD,
		unix.SYS_CHMOD, unix.SYS_UTIME, unix.SYS_UTIMES, unix.SYS_FUTIMESAT,
		unix.SYS_GETXATTR, unix.SYS_SETXATTR, unix.SYS_LISTXATTR, unix.SYS_REMOVEXATTR,
	}
	archStatCalls = []int{unix.SYS_STAT, unix.SYS_LSTAT, unix.SYS_ACCESS}
	chownCalls    = []int{unix.SYS_FCHOWNAT, unix.SYS_FCHOWN, unix.SYS_CHOWN, unix.SYS_LCHOWN}
	readlinkCalls = []int{unix.SYS_READLINKAT, unix.SYS_READLINK}
	flagsArgument = map[int]int{unix.SYS_OPENAT: 2, unix.SYS_OPEN: 1}
)
