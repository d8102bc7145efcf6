package tree

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// fiemap is the kernel's struct, with room for some extents.
type fiemap struct {
	start, length         int64
	flags, found, room, _ uint32
	extents               [32]struct {
		logical, _, length, _, _ int64
		_                        [4]uint32
	}
}

// Allocated returns how many bytes from start up to end have blocks. It writes the file
// out first. EachRun is cheaper, but XFS shows it cached holes near shared blocks as data.
func Allocated(fd int, start, end int64) (bytes int64, err error) {
	const ioctlFiemap, flagSync = 0xc020660b, 1
	for start < end {
		m := fiemap{start: start, length: end - start, flags: flagSync}
		m.room = uint32(len(m.extents))
		switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), ioctlFiemap, uintptr(unsafe.Pointer(&m))); errno {
		case 0:
		case unix.EINTR:
			continue
		case unix.EOPNOTSUPP:
			err = EachRun(fd, start, end, func(_, length int64, isData bool) {
				if isData {
					bytes += length
				}
			})
			return bytes, err
		default:
			return 0, errno
		}
		for _, e := range m.extents[:m.found] {
			next := min(e.logical+e.length, end)
			bytes, start = bytes+max(next-max(e.logical, start), 0), next
		}
		if m.found < m.room {
			break
		}
	}
	return bytes, nil
}
