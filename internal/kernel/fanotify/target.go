package fanotify

import (
	"encoding/binary"
	"fmt"
	"math"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel"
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
)

// openTopSubvolume opens the top directory of the btrfs that holds dir, mounted or not.
func openTopSubvolume(dir int) (int, error) {
	// Before Linux 6.2 a handle must have the inode's true generation.
	search := kernel.BtrfsSearch{
		Tree:           btrfsTopSubvolume,
		MinObject:      btrfsTopInode,
		MaxObject:      btrfsTopInode,
		MaxTransaction: math.MaxUint64,
		MinType:        btrfsInodeItem,
		MaxType:        btrfsInodeItem,
		Items:          1,
	}
	if err := search.Run(dir); err != nil {
		return -1, fmt.Errorf("find the top subvolume: %w", err)
	}
	generation := binary.LittleEndian.Uint32(search.Found[kernel.BtrfsItemHeader:]) // An inode begins with it.
	handle := native.AppendUint64(nil, btrfsTopInode)
	handle = native.AppendUint64(handle, btrfsTopSubvolume)
	handle = native.AppendUint32(handle, generation)
	return unix.OpenByHandleAt(dir, unix.NewFileHandle(btrfsHandleType, handle), directoryFlags)
}
