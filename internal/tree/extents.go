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
		flags, _, _, _           uint32
	}
}

// EachWritten is EachRun by the file's blocks, for which it writes the file out first.
// EachRun takes reserved blocks for data once they are cached, and on XFS also holes
// near shared blocks.
func EachWritten(fd int, start, end int64, visit func(offset, length int64, isData bool)) error {
	const ioctlFiemap, flagSync, extentUnwritten = 0xc020660b, 1, 0x800
	advance := func(to int64, isData bool) {
		if to = min(to, end); to > start {
			visit(start, to-start, isData)
			start = to
		}
	}
	for start < end {
		m := fiemap{start: start, length: end - start, flags: flagSync}
		m.room = uint32(len(m.extents))
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), ioctlFiemap, uintptr(unsafe.Pointer(&m)))
		if errno == unix.EINTR {
			continue
		}
		if errno == unix.EOPNOTSUPP {
			return EachRun(fd, start, end, visit)
		}
		if errno != 0 {
			return errno
		}
		for _, e := range m.extents[:m.found] {
			advance(e.logical, false)
			advance(e.logical+e.length, e.flags&extentUnwritten == 0)
		}
		if m.found < m.room {
			advance(end, false)
		}
	}
	return nil
}

// Written returns how many bytes from start up to end have blocks that were written.
func Written(fd int, start, end int64) (bytes int64, err error) {
	err = EachWritten(fd, start, end, func(_, length int64, isData bool) {
		if isData {
			bytes += length
		}
	})
	return bytes, err
}
