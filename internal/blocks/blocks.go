// Package blocks lets a file own disk space, so that writing into it still works
// once the disk is full. It also knows how each file system says that it is full. It
// keeps no state, and which files deserve such space is up to its callers.
package blocks

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// noCopyOnWrite is FS_NOCOW_FL, which chattr calls C.
	noCopyOnWrite = 0x00800000
	// File systems refuse to write a little before they have no block left.
	leastFree = 256 << 10
)

// IsFull reports whether err means that the disk or the quota is used up.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// Explain returns ENOSPC for the EAGAIN that btrfs gives when it has no room for a
// write. Regular files have no other reason for that error.
func Explain(err error) error {
	if errors.Is(err, syscall.EAGAIN) {
		return syscall.ENOSPC
	}
	return err
}

// Allocate gives a file the blocks of a range, and lengthens the file to cover it. The
// range must hold nothing of value: where fallocate is missing, as on ext3, it is zeroed.
func Allocate(fd int, offset, length int64) error {
	err := fallocate(fd, 0, offset, length)
	if !errors.Is(err, syscall.EOPNOTSUPP) {
		return err
	}
	zeros := make([]byte, min(length, 64<<10))
	for length > 0 {
		n, err := unix.Pwrite(fd, zeros[:min(length, int64(len(zeros)))], offset)
		if err != nil {
			return Explain(err)
		}
		offset += int64(n)
		length -= int64(n)
	}
	return nil
}

// Punch frees the blocks of a range. It does nothing on a file system that cannot.
func Punch(fd int, offset, length int64) error {
	err := fallocate(fd, unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE, offset, length)
	if errors.Is(err, syscall.EOPNOTSUPP) {
		return nil
	}
	return err
}

// fallocate retries because tmpfs gives up at any signal, and Go sends itself many.
func fallocate(fd int, mode uint32, offset, length int64) error {
	for {
		if err := unix.Fallocate(fd, mode, offset, length); err != unix.EINTR {
			return Explain(err)
		}
	}
}

// CopiesOnWrite reports whether overwriting a file takes new blocks, which on btrfs it
// does unless WriteInPlace was called.
func CopiesOnWrite(fd int) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil || uint32(fs.Type) != unix.BTRFS_SUPER_MAGIC {
		return false
	}
	flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	return err == nil && flags&noCopyOnWrite == 0
}

// WriteInPlace makes a file that is still empty keep its blocks when it is overwritten.
// A file for which that fails works all the same, until the disk is full.
func WriteInPlace(fd int) {
	if !CopiesOnWrite(fd) {
		return
	}
	const compress = 0x4 // FS_COMPR_FL may be inherited, and excludes the other flag.
	if flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS); err == nil {
		_ = unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags&^compress))
		_ = unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags&^compress|noCopyOnWrite))
	}
}

// DiskFull reports whether a file's disk has no blocks or no inodes left for users.
func DiskFull(fd int) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil {
		return false
	}
	// A total of 0 says that the file system has no such limit.
	noBlocks := fs.Blocks > 0 && int64(fs.Bavail)*fs.Frsize < leastFree
	noInodes := fs.Files > 0 && fs.Ffree == 0
	return noBlocks || noInodes
}
