package mounts

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/caller"
)

// Backing is a directory seen through a mount of its own. That mount is
// attached nowhere and has nothing mounted in it, now or later, so no lookup
// from it can come back to our server.
type Backing struct {
	// Fd is the directory, open for reading.
	Fd int
	// Flags are those of the real mount that holds the directory.
	Flags Flags
	// MountID is that mount's id, unique until the next boot; 0 before Linux 6.8.
	MountID uint64

	tree int // keeps the mount in being
}

// OpenBacking opens dir, or what lies under our dead mounts on dir. It refuses
// a directory that another llfeed mount provides.
func OpenBacking(dir string) (*Backing, error) {
	table, err := ReadTable()
	if err != nil {
		return nil, err
	}
	if state, _ := table.inspect(dir); state == Alive {
		return nil, alreadyServed(dir)
	}
	entered, covers := table.walk(dir), table.stacked(dir)
	if i := len(entered) - covers - 1; i >= 0 && entered[i].Ours() {
		return nil, format.Errorf(unix.EBUSY, "%s is inside the llfeed mount %s; choose a directory outside it",
			format.Quote(dir), format.Quote(entered[i].Point))
	}

	b := &Backing{Fd: -1, MountID: mountID(dir, covers)}
	if covers == 0 {
		b.tree, err = cloneTree(dir)
	} else {
		b.tree, err = cloneCovered(dir, covers)
	}
	if err != nil {
		return nil, err
	}
	if err := b.open(); err != nil {
		b.Close()
		return nil, failure("open", dir, err)
	}
	return b, nil
}

func (b *Backing) open() (err error) {
	// A clone of a shared mount would receive what is mounted on the original.
	if err := unix.MountSetattr(b.tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Propagation: unix.MS_PRIVATE}); err != nil {
		return err
	}
	if b.Fd, err = unix.Openat(b.tree, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return err
	}
	var stat unix.Statfs_t
	if err := unix.Fstatfs(b.Fd, &stat); err != nil {
		return err
	}
	b.Flags = flagsOf(stat.Flags)
	return nil
}

// Close closes Fd and lets go of the mount.
func (b *Backing) Close() {
	for _, fd := range []*int{&b.Fd, &b.tree} {
		if *fd >= 0 {
			_ = unix.Close(*fd)
			*fd = -1
		}
	}
}

func cloneTree(dir string) (int, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if errors.Is(err, unix.EINVAL) {
		return -1, format.Errorf(unix.EINVAL,
			"cannot use %s: its mount is unbindable or locked; see mount --make-private", format.Quote(dir))
	}
	if err != nil {
		return -1, failure("open", dir, err)
	}
	return fd, nil
}

// cloneCovered removes the covering mounts in a copy of the namespace that only
// one short-lived thread sees. Going by way of the parent directory would miss
// a file system that is mounted on dir itself.
func cloneCovered(dir string, covers int) (fd int, err error) {
	done := make(chan struct{})
	caller.GoOnOwnThread(func() {
		defer close(done)
		if err = leaveNamespace(); err != nil {
			err = failure("reach under the dead mount on", dir, err)
			return
		}
		for range covers {
			if err = detach(dir); err != nil {
				return
			}
		}
		fd, err = cloneTree(dir)
	})
	<-done
	return fd, err
}

func leaveNamespace() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	// Otherwise an unmount here would propagate to the original.
	return unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
}

// mountID returns the unique id of the mount that lies a number of mounts
// under the top one at dir, or 0.
func mountID(dir string, covers int) uint64 {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID_UNIQUE, &stat)
	if err != nil || stat.Mask&unix.STATX_MNT_ID_UNIQUE == 0 {
		return 0
	}
	id := stat.Mnt_id
	for range covers {
		id = parentMountID(id)
	}
	return id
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
