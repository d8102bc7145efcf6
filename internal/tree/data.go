package tree

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// minClone is the least that is worth sharing: cloning first writes the range out.
const minClone = 32 << 10

// EachRun visits the data and the holes of a file from start up to end, in order. What
// lies beyond the end of the file is a hole.
func EachRun(fd int, start, end int64, visit func(offset, length int64, isData bool)) error {
	for start < end {
		data, err := unix.Seek(fd, start, unix.SEEK_DATA)
		if err == unix.ENXIO {
			data = end
			err = nil
		}
		next := data
		if err == nil && data == start {
			next, err = unix.Seek(fd, start, unix.SEEK_HOLE)
		}
		if err != nil {
			return err
		}
		next = min(next, end)
		visit(start, next-start, data == start)
		start = next
	}
	return nil
}

// ReadUpTo is ReadAt, for which the end of the file is no error.
func ReadUpTo(file *os.File, b []byte, offset int64) error {
	if _, err := file.ReadAt(b, offset); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// CopyRange copies bytes between files, sharing their blocks if the file system can.
func CopyRange(from int, fromOffset int64, to int, toOffset, length int64) error {
	if whole := length &^ 4095; whole >= minClone {
		clone := unix.FileCloneRange{
			Src_fd: int64(from), Src_offset: uint64(fromOffset), Src_length: uint64(whole), Dest_offset: uint64(toOffset),
		}
		if unix.IoctlFileCloneRange(to, &clone) == nil {
			fromOffset += whole
			toOffset += whole
			length -= whole
		}
	}
	for length > 0 {
		n, err := unix.CopyFileRange(from, &fromOffset, to, &toOffset, int(min(length, 1<<30)), 0)
		if err == unix.EINTR {
			continue
		}
		if err != nil {
			return err
		}
		if n == 0 {
			return io.ErrUnexpectedEOF
		}
		length -= int64(n)
	}
	return nil
}

// Fallocate is fallocate(2), tried again after a signal: tmpfs gives up at any, and Go
// sends itself many.
func Fallocate(fd int, mode uint32, offset, length int64) error {
	for {
		if err := unix.Fallocate(fd, mode, offset, length); err != unix.EINTR {
			return err
		}
	}
}

// Punch makes a range a hole.
func Punch(fd int, offset, length int64) error {
	return Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

// SharesBlocks reports whether CopyRange is likely to take no space.
func (t *Tree) SharesBlocks() bool {
	return t.handles.magic == unix.XFS_SUPER_MAGIC || t.handles.magic == unix.BTRFS_SUPER_MAGIC
}
