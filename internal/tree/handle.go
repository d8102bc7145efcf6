package tree

// A FID is the inode number and generation out of the kernel's file handle:
//
//	ext4   type 1     u32 inode, u32 generation
//	XFS    type 1     the same; or type 0x81 with a u64 inode
//	tmpfs  type 1     u32 generation, u64 inode
//	btrfs  type 0x4d  u64 inode, u64 subvolume, u32 generation

import (
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const (
	handleIno32 = 1
	handleXFS64 = 0x81
	handleBtrfs = 0x4d
)

var native = binary.NativeEndian

// handle is the kernel's struct file_handle.
type handle struct {
	size uint32
	kind int32
	data [40]byte
}

// handles converts between one file system's handles and FIDs.
type handles struct {
	magic     uint32
	subvolume uint64
}

var refusedFileSystems = map[uint32]string{
	unix.NFS_SUPER_MAGIC: "NFS", unix.OVERLAYFS_SUPER_MAGIC: "overlayfs", unix.FUSE_SUPER_MAGIC: "FUSE",
	unix.PROC_SUPER_MAGIC: "proc", unix.SYSFS_MAGIC: "sysfs", unix.RAMFS_MAGIC: "ramfs",
	unix.MSDOS_SUPER_MAGIC: "vfat", unix.EXFAT_SUPER_MAGIC: "exFAT", unix.F2FS_SUPER_MAGIC: "F2FS",
	unix.SQUASHFS_MAGIC: "squashfs", unix.CEPH_SUPER_MAGIC: "CephFS", unix.SMB2_SUPER_MAGIC: "SMB",
	unix.V9FS_MAGIC: "9p", 0x2fc12fc1: "ZFS",
}

// CheckFileSystem refuses a directory whose files cannot be given FIDs.
func CheckFileSystem(fd int) error {
	_, err := handlesOf(fd)
	return err
}

func handlesOf(fd int) (handles, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil {
		return handles{}, err
	}
	hs := handles{magic: uint32(fs.Type)}
	switch hs.magic {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return hs, nil
	case unix.BTRFS_SUPER_MAGIC:
		var h handle
		err := h.load(fd, "")
		hs.subvolume = native.Uint64(h.data[8:])
		return hs, err
	}
	name, known := refusedFileSystems[hs.magic]
	if !known {
		name = fmt.Sprintf("type %#x", hs.magic)
	}
	return hs, format.Errorf(syscall.EOPNOTSUPP, "file system %s is not supported: use ext4, XFS, btrfs or tmpfs", name)
}

func (h *handle) load(dir int, name string) error {
	path, err := unix.BytePtrFromString(name)
	if err != nil {
		return err
	}
	var mount int32
	h.size = uint32(len(h.data))
	_, _, errno := unix.Syscall6(unix.SYS_NAME_TO_HANDLE_AT, uintptr(dir), uintptr(unsafe.Pointer(path)),
		uintptr(unsafe.Pointer(h)), uintptr(unsafe.Pointer(&mount)), unix.AT_EMPTY_PATH, 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// FIDOfHandle converts a kernel file handle. It gives EXDEV for one of another
// btrfs subvolume.
func (t *Tree) FIDOfHandle(kind int32, b []byte) (format.FID, error) {
	switch hs := t.handles; {
	case hs.magic == unix.TMPFS_MAGIC && len(b) == 12:
		inode := uint64(native.Uint32(b[4:])) | uint64(native.Uint32(b[8:]))<<32
		return format.FID{Seq: inode, OID: native.Uint32(b)}, nil
	case kind == handleIno32 && len(b) == 8:
		return format.FID{Seq: uint64(native.Uint32(b)), OID: native.Uint32(b[4:])}, nil
	case kind == handleXFS64 && len(b) == 12:
		return format.FID{Seq: native.Uint64(b), OID: native.Uint32(b[8:])}, nil
	case kind == handleBtrfs && len(b) == 20 && native.Uint64(b[8:]) == hs.subvolume:
		return format.FID{Seq: native.Uint64(b), OID: native.Uint32(b[16:])}, nil
	}
	return format.FID{}, syscall.EXDEV
}

// encode fills h with the handle of a FID. It reports false if no file here can have that FID.
func (hs handles) encode(fid format.FID, h *handle) bool {
	b := h.data[:0]
	switch hs.magic {
	case unix.TMPFS_MAGIC:
		h.kind = handleIno32
		b = native.AppendUint32(b, fid.OID)
		b = native.AppendUint32(b, uint32(fid.Seq))
		b = native.AppendUint32(b, uint32(fid.Seq>>32))
	case unix.XFS_SUPER_MAGIC:
		h.kind = handleXFS64
		b = native.AppendUint64(b, fid.Seq)
		b = native.AppendUint32(b, fid.OID)
	case unix.BTRFS_SUPER_MAGIC:
		h.kind = handleBtrfs
		b = native.AppendUint64(b, fid.Seq)
		b = native.AppendUint64(b, hs.subvolume)
		b = native.AppendUint32(b, fid.OID)
	default:
		if fid.Seq > math.MaxUint32 {
			return false
		}
		h.kind = handleIno32
		b = native.AppendUint32(b, uint32(fid.Seq))
		b = native.AppendUint32(b, fid.OID)
	}
	h.size = uint32(len(b))
	return fid.Ver == 0 && fid.Seq != 0
}

// FIDAt returns the FID of a name in an open directory, not following a symlink.
func (t *Tree) FIDAt(dir int, name string) (format.FID, error) {
	var h handle
	if err := h.load(dir, name); err != nil {
		return format.FID{}, err
	}
	return t.FIDOfHandle(h.kind, h.data[:h.size])
}

// FIDOf returns the FID of an open file.
func (t *Tree) FIDOf(fd int) (format.FID, error) { return t.FIDAt(fd, "") }

// Open opens a file by its FID, which takes CAP_DAC_READ_SEARCH. It gives ESTALE
// if the file is gone, and does not check that the file is inside the tree.
func (t *Tree) Open(fid format.FID, flags int) (int, error) {
	var h handle
	if !t.handles.encode(fid, &h) {
		return -1, syscall.ESTALE
	}
	fd, _, errno := unix.Syscall(unix.SYS_OPEN_BY_HANDLE_AT, uintptr(t.fd), uintptr(unsafe.Pointer(&h)),
		uintptr(flags|unix.O_CLOEXEC|unix.O_LARGEFILE))
	switch {
	case errno == syscall.ENOMEM && t.handles.magic == unix.EXT4_SUPER_MAGIC:
		// ext4 says this of an inode number that is just being given to a new file.
		return -1, syscall.ESTALE
	case errno != 0:
		return -1, errno
	}
	return int(fd), nil
}

// OpenFile is Open for the os package.
func (t *Tree) OpenFile(fid format.FID, flags int) (*os.File, error) {
	fd, err := t.Open(fid, flags)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), fid.String()), nil
}

// With calls use with an O_PATH descriptor of a file.
func (t *Tree) With(fid format.FID, use func(fd int) error) error {
	fd, err := t.Open(fid, unix.O_PATH)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return use(fd)
}
