package access

import (
	"os"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

func faccess(dir int, text string, mode uint32) error {
	return unix.Faccessat2(dir, text, mode, unix.AT_EACCESS|unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW)
}

// Check returns an error unless a caller has these rights to an open file.
func (p *Proxy) Check(c fuse.Caller, fd int, mode uint32) error { return p.checkAt(c, fd, "", mode) }

func (p *Proxy) checkAt(c fuse.Caller, dir int, text string, mode uint32) error {
	return p.As(p.Exact(c), func() error { return faccess(dir, text, mode) })
}

// CheckSpecial judges a lookup that has found f, as that is the last request before the kernel
// opens a FIFO or connects to a socket. One who may not use such a file in every way gets it
// only for a system call that is known to be allowed.
func (p *Proxy) CheckSpecial(c fuse.Caller, dir int, text string, f *tree.File) error {
	var all uint32
	switch f.Mode & unix.S_IFMT {
	case unix.S_IFSOCK:
		all = unix.W_OK
	case unix.S_IFIFO:
		if protects("fifos", dir, &f.Stat_t, c.Uid) && process.InSyscall(c.Pid).MayCreate() {
			return syscall.EACCES
		}
		all = unix.R_OK | unix.W_OK
	default:
		return nil
	}
	if p.checkAt(c, dir, text, all) == nil {
		return nil
	}
	call := process.InSyscall(c.Pid)
	switch call.Kind {
	case process.CallMetadata, process.CallStat, process.CallReadlink, process.CallChown:
		return nil
	case process.CallOpen:
		needed, possible := rightsToOpen(call.Flags, f.Uid == c.Uid)
		if !possible {
			return syscall.EACCES
		}
		if needed == 0 {
			return nil
		}
		return p.checkAt(c, dir, text, needed)
	}
	return syscall.EACCES
}

// rightsToOpen returns the rights that an open of a FIFO or a socket takes. It reports false for
// an open that only a user with every right may make.
func rightsToOpen(flags int, owner bool) (needed uint32, possible bool) {
	const exclusive = unix.O_CREAT | unix.O_EXCL
	switch {
	case flags&exclusive == exclusive, flags&unix.O_DIRECTORY != 0:
		return 0, true // These fail without opening it.
	case flags&unix.O_PATH != 0:
		return 0, owner // That can be opened later with no request, but an owner could change the mode anyway.
	case flags&unix.O_ACCMODE == unix.O_RDONLY && flags&unix.O_TRUNC == 0:
		return unix.R_OK, true
	case flags&unix.O_ACCMODE == unix.O_WRONLY:
		return unix.W_OK, true
	}
	return 0, false
}

// StickyForbids applies fs.protected_symlinks to the reading of a link in dir, and
// fs.protected_regular to an open. The kernel cannot: with audit it drops sticky bits.
func StickyForbids(c fuse.Caller, dir int, file *unix.Stat_t) bool {
	if file.Mode&unix.S_IFMT == unix.S_IFLNK {
		return protects("symlinks", dir, file, c.Uid) && process.InSyscall(c.Pid).Kind != process.CallReadlink
	}
	return protects("regular", dir, file, c.Uid) && process.InSyscall(c.Pid).MayCreate()
}

// protects reports whether one of the fs.protected_* settings keeps a user from a
// file that someone else has put into a shared directory.
func protects(setting string, dir int, file *unix.Stat_t, uid uint32) bool {
	var st unix.Stat_t
	if unix.Fstat(dir, &st) != nil {
		return false
	}
	foreign := file.Uid != uid && file.Uid != st.Uid
	if st.Mode&unix.S_ISVTX == 0 || !foreign {
		return false
	}
	worldWritable := st.Mode&unix.S_IWOTH != 0
	groupWritable := st.Mode&unix.S_IWGRP != 0
	level, err := os.ReadFile("/proc/sys/fs/protected_" + setting)
	if err != nil {
		return worldWritable
	}
	switch strings.TrimSpace(string(level)) {
	case "0":
		return false
	case "2":
		return worldWritable || groupWritable
	}
	return worldWritable
}
