package tree

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// FIDOfInode returns the FID of the file that has an inode number now. It gives ESTALE if
// there is none, or if the file system cannot tell: tmpfs never can, and btrfs only on newer kernels.
func (t *Tree) FIDOfInode(ino uint64) (fid format.FID, err error) {
	if t.handles.magic == unix.XFS_SUPER_MAGIC {
		return xfsFID(t.fd, ino)
	}
	// The others take generation 0 to mean any.
	err = t.With(format.FID{Seq: ino}, func(fd int) (err error) {
		fid, err = t.FIDOf(fd)
		return err
	})
	return fid, err
}

// xfsFID asks for the first inode from ino on, with XFS_IOC_BULKSTAT.
func xfsFID(fd int, ino uint64) (format.FID, error) {
	const iocBulkstat = 0x8040587f
	request := struct {
		// This is struct xfs_bulk_ireq.
		start         uint64
		_             uint32
		wanted, found uint32
		_             [44]byte
		// This is struct xfs_bulkstat.
		ino        uint64
		_          [56]byte
		generation uint32
		_          [124]byte
	}{start: ino, wanted: 1}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), iocBulkstat, uintptr(unsafe.Pointer(&request)))
	if errno != 0 {
		return format.FID{}, errno
	}
	if request.found != 1 || request.ino != ino {
		return format.FID{}, syscall.ESTALE
	}
	return format.FID{Seq: ino, OID: request.generation}, nil
}
