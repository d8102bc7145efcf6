package memfs

import (
	"io"
	"io/fs"
	"math/rand/v2"
	"syscall"
)

type file struct {
	fs     *FS
	name   string
	inode  *inode
	closed bool
}

func (f *file) do(op Op, botch func(*rand.Rand), run func() error) error {
	return f.fs.do(Call{Op: op, Name: f.name}, botch, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		return run()
	})
}

func (f *file) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	f.closed = true
	f.fs.handles--
	return nil
}

func (f *file) ReadAt(b []byte, offset int64) (n int, err error) {
	err = f.do(OpRead, nil, func() error {
		if n = f.inode.read(b, offset); n < len(b) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(b []byte, offset int64) (n int, err error) {
	write := func(length int64) error {
		length, err := f.allocate(offset, length)
		f.inode.write(b[:length], offset)
		n = int(length)
		return err
	}
	botch := func(r *rand.Rand) {
		end := (offset + r.Int64N(int64(len(b))+1)) / sectorSize * sectorSize
		_ = write(max(end-offset, 0)) // The injected error is the one to return.
	}
	err = f.do(OpWrite, botch, func() error { return write(int64(len(b))) })
	return n, err
}

// allocate takes blocks for as much of a range as fits, and returns that length.
func (f *file) allocate(offset, length int64) (int64, error) {
	free := f.fs.free()
	for i := offset / blockSize; length > 0 && i*blockSize < offset+length; i++ {
		if f.inode.blocks[i] {
			continue
		}
		free -= blockSize
		if free < 0 {
			return max(i*blockSize-offset, 0), syscall.ENOSPC
		}
		f.inode.blocks[i] = true
	}
	return length, nil
}

func (f *file) Sync() error {
	return f.do(OpSync, f.inode.botchSync, func() error {
		f.inode.sync()
		return nil
	})
}

func (f *file) Truncate(size int64) error {
	return f.do(OpTruncate, nil, func() error {
		f.inode.truncate(size)
		return nil
	})
}

func (f *file) Allocate(offset, length int64) error {
	return f.do(OpAllocate, nil, func() error {
		if _, err := f.allocate(offset, length); err != nil {
			return err
		}
		if offset+length > f.inode.cache.size {
			f.inode.truncate(offset + length)
		}
		return nil
	})
}

func (f *file) CopiesOnWrite() bool { return false }

func (f *file) Punch(offset, length int64) error {
	return f.do(OpPunch, nil, func() error {
		f.inode.zero(offset, offset+length)
		return nil
	})
}

func (f *file) Stat() (size, used int64, err error) {
	err = f.do(OpStat, nil, func() error {
		size = f.inode.cache.size
		used = f.inode.used()
		return nil
	})
	return size, used, err
}
