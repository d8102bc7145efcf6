package kernel

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// btrfsTreeSearch is BTRFS_IOC_TREE_SEARCH, from linux/btrfs.h.
const btrfsTreeSearch = 0xd0009411

// BtrfsItemHeader is the size of the header that comes before each item in BtrfsSearch.Found.
const BtrfsItemHeader = 32

// BtrfsSearch is struct btrfs_ioctl_search_args: it asks for the items of one of a btrfs's
// trees that lie between two keys.
type BtrfsSearch struct {
	Tree                           uint64
	MinObject, MaxObject           uint64
	MinOffset, MaxOffset           uint64
	MinTransaction, MaxTransaction uint64
	MinType, MaxType               uint32
	Items                          uint32 // how many are wanted, and after Run how many were found
	_                              [36]byte
	Found                          [3992]byte
}

// Run searches the btrfs that holds the open file fd.
func (s *BtrfsSearch) Run(fd int) error {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), btrfsTreeSearch, uintptr(unsafe.Pointer(s)))
	if errno != 0 {
		return errno
	}
	return nil
}
