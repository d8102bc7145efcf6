package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel"
)

// An Instance names one period in which a file system is mounted. It differs from that of
// every other period until the next boot, so while it stays the same, whatever was written
// is still there, synced or not. It is empty if the kernel cannot tell.
type Instance string

// InstanceOf returns the instance of the file system of an open directory.
func InstanceOf(dir int) Instance {
	if !kernel.Has(kernel.UniqueMountIDs) {
		return instanceInSysfs(dir)
	}
	return instanceOfMount(uniqueMountID(dir, ""))
}

// instanceUnder returns the instance of the mount that lies a number of mounts under
// the top one at path. opened is the directory that is there.
func instanceUnder(path string, covers, opened int) Instance {
	if !kernel.Has(kernel.UniqueMountIDs) {
		return instanceInSysfs(opened)
	}
	id := uniqueMountID(unix.AT_FDCWD, path)
	for range covers {
		id = parentMountID(id)
	}
	return instanceOfMount(id)
}

func instanceOfMount(id uint64) Instance {
	if id == 0 {
		return ""
	}
	return Instance(strconv.FormatUint(id, 10))
}

// uniqueMountID returns 0 if it fails.
func uniqueMountID(dir int, path string) uint64 {
	var stat unix.Statx_t
	err := unix.Statx(dir, path, unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID_UNIQUE, &stat)
	if err != nil || stat.Mask&unix.STATX_MNT_ID_UNIQUE == 0 {
		return 0
	}
	return stat.Mnt_id
}

// parentMountID asks statmount(2), which package unix does not wrap.
func parentMountID(id uint64) uint64 {
	const statmountMntBasic = 0x2
	request := struct { // struct mnt_id_req
		size, _  uint32
		id, mask uint64
	}{id: id, mask: statmountMntBasic}
	request.size = uint32(unsafe.Sizeof(request))
	var reply struct { // struct statmount
		_      [48]byte
		parent uint64
		_      [456]byte
	}
	_, _, errno := unix.Syscall6(unix.SYS_STATMOUNT,
		uintptr(unsafe.Pointer(&request)), uintptr(unsafe.Pointer(&reply)), unsafe.Sizeof(reply), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return reply.parent
}

// instanceInSysfs is for kernels that reuse the ids of mounts. A file system makes a
// directory in /sys/fs each time that it is mounted, and sysfs counts inode numbers up.
func instanceInSysfs(dir int) Instance {
	var fs unix.Statfs_t
	if unix.Fstatfs(dir, &fs) != nil {
		return ""
	}
	var family, name string
	switch uint32(fs.Type) {
	case unix.TMPFS_MAGIC: // It has no disk that could lose a part of what was written.
		return "memory"
	case unix.EXT4_SUPER_MAGIC:
		family = "ext4"
		name = deviceName(dir)
	case unix.XFS_SUPER_MAGIC:
		family = "xfs"
		name = deviceName(dir)
	case unix.F2FS_SUPER_MAGIC:
		family = "f2fs"
		name = deviceName(dir)
	case unix.BTRFS_SUPER_MAGIC:
		family = "btrfs"
		name = btrfsUUID(dir)
	}
	var stat unix.Stat_t
	if name == "" || unix.Stat(filepath.Join("/sys/fs", family, name), &stat) != nil {
		return ""
	}
	return Instance(fmt.Sprintf("%s:%d", name, stat.Ino))
}

// deviceName returns the kernel's name for the disk of an open file, or "".
func deviceName(fd int) string {
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil {
		return ""
	}
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	if err != nil {
		return ""
	}
	return filepath.Base(device)
}

// btrfsUUID returns the UUID of the file system of an open file, or "".
func btrfsUUID(fd int) string {
	const iocFSInfo = 0x8400941f // BTRFS_IOC_FS_INFO
	var info [1024]byte
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), iocFSInfo, uintptr(unsafe.Pointer(&info))); errno != 0 {
		return ""
	}
	id := info[16:32]
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}
