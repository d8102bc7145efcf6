package fanotify

import (
	"encoding/binary"
	"fmt"
	"math"
	"unsafe"

	"golang.org/x/sys/unix"
)

const directoryFlags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC

// OpenMarkTarget opens a directory through which the file system of dir can be marked. That
// is dir itself, except on btrfs. There the kernel takes a mark only through the top
// subvolume, which need not be mounted, and then reports on all subvolumes.
func OpenMarkTarget(dir int) (int, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(dir, &fs); err != nil {
		return -1, err
	}
	own, err := unix.Openat(dir, ".", directoryFlags, 0) // dir may be open with O_PATH, which takes no ioctl.
	if err != nil || uint32(fs.Type) != unix.BTRFS_SUPER_MAGIC {
		return own, err
	}
	defer unix.Close(own)
	return openTopSubvolume(own)
}

const (
	btrfsHandleType   = 0x4d
	btrfsTopSubvolume = 5
	btrfsTopInode     = 256
	btrfsInodeItem    = 1
	btrfsTreeSearch   = 0xd0009411 // BTRFS_IOC_TREE_SEARCH
)

// btrfsSearch is the kernel's struct btrfs_ioctl_search_args, with the start of the
// first item that it finds.
type btrfsSearch struct {
	tree                           uint64
	minObject, maxObject           uint64
	minOffset, maxOffset           uint64
	minTransaction, maxTransaction uint64
	minType, maxType               uint32
	items                          uint32
	_                              [36]byte

	_          [32]byte // the item's header
	generation [8]byte  // the first field of an inode, in little-endian order
	_          [4096 - 144]byte
}

// openTopSubvolume opens the top directory of the btrfs that holds dir, mounted or not.
func openTopSubvolume(dir int) (int, error) {
	// Before Linux 6.2 a handle must have the inode's true generation.
	search := btrfsSearch{
		tree:           btrfsTopSubvolume,
		minObject:      btrfsTopInode,
		maxObject:      btrfsTopInode,
		maxTransaction: math.MaxUint64,
		minType:        btrfsInodeItem,
		maxType:        btrfsInodeItem,
		items:          1,
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(dir), btrfsTreeSearch, uintptr(unsafe.Pointer(&search)))
	if errno != 0 {
		return -1, fmt.Errorf("find the top subvolume: %w", errno)
	}
	handle := native.AppendUint64(nil, btrfsTopInode)
	handle = native.AppendUint64(handle, btrfsTopSubvolume)
	handle = native.AppendUint32(handle, binary.LittleEndian.Uint32(search.generation[:]))
	return unix.OpenByHandleAt(dir, unix.NewFileHandle(btrfsHandleType, handle), directoryFlags)
}
