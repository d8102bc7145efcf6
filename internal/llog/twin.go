package llog

// A small file that must be replaced on a full disk has a twin, under its name with ".new"
// added. The new contents overwrite the twin's blocks, and then the two exchange names.

import (
	"errors"
	"io/fs"
	"syscall"
)

// RewriteFile is ReplaceFile for a file that keeps a twin. It takes no inode, and no
// block unless the contents have grown by one.
func RewriteFile(fsys FS, name string, data []byte) error {
	if err := swapIn(fsys, name, data, int64(len(data))); err != nil {
		return err
	}
	if err := fsys.Sync(); err != nil {
		return err
	}
	prepareTwin(fsys, name, int64(len(data)))
	return nil
}

// swapIn gives a name new contents, which FS.Sync then makes durable. After an error
// the name has its old contents. Zeros follow the data up to size, if the disk has room.
func swapIn(fsys FS, name string, data []byte, size int64) error {
	// Until the last exchange is durable, a power failure would make the twin the file.
	if err := fsys.Sync(); err != nil {
		return err
	}
	twin := name + newSuffix
	f, err := fsys.Open(twin)
	if errors.Is(err, fs.ErrNotExist) {
		f, err = fsys.Create(twin)
	}
	if err != nil {
		return err
	}
	defer f.Close()
	n, err := f.WriteAt(append(data, make([]byte, size-int64(len(data)))...), 0)
	if err != nil && (!IsFull(err) || n < len(data)) {
		return err
	}
	if err := f.Truncate(int64(n)); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	err = fsys.Exchange(twin, name)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EINVAL) { // The latter: it cannot exchange.
		return fsys.Rename(twin, name)
	}
	return err
}

// prepareTwin sees that a file's twin owns this much space, if the disk has it. The
// last exchange must be durable.
func prepareTwin(fsys FS, name string, size int64) {
	twin := name + newSuffix
	var has int64
	_ = withFile(fsys, twin, func(f File) error { // Then it is made anew.
		length, used, err := f.Stat()
		// btrfs keeps a short file among its metadata, where it is always copied on write.
		if err == nil && used >= length && length >= blockSize && !f.CopiesOnWrite() {
			has = (length + blockSize - 1) &^ (blockSize - 1)
		}
		return err
	})
	if has >= size {
		return
	}
	open := fsys.Open
	if has == 0 {
		open = fsys.Create
	}
	f, err := open(twin)
	if err != nil {
		return
	}
	defer f.Close()
	_ = errors.Join(f.Allocate(has, size-has), f.Sync(), fsys.Sync()) // Only a full disk needs it.
}
