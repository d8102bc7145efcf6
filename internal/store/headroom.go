package store

// bbolt writes each change to free pages, or to new ones at the end of the file. The file
// owns blocks beyond its last page, so that a full disk does not keep a feed from being
// destroyed, undo from being dropped, or the server from starting.

import (
	"errors"
	"io"
	"os"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/blocks"
)

const headroom = 256 << 10

// keepHeadroom takes the blocks if the disk has them. No change may be under way.
func (s *Store) keepHeadroom() {
	var end int64
	err := s.view(func(tx *bbolt.Tx) error {
		end = tx.Size()
		return nil
	})
	if err != nil || end+headroom <= s.owned {
		return
	}
	fd, err := unix.Openat(s.dir, FileName, unix.O_WRONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	from := max(end, s.owned)
	if blocks.Allocate(fd, from, end+headroom-from) == nil {
		s.owned = end + headroom
	}
}

// stopCopyingOnWrite replaces a database on btrfs that was restored from a copy, or made
// by release 0.1.0, with one that is written in place. Without room, the old one stays.
func stopCopyingOnWrite(dir int) {
	fd, err := unix.Openat(dir, FileName, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if err != nil {
		return
	}
	old := os.NewFile(uintptr(fd), FileName)
	defer old.Close()
	if !blocks.CopiesOnWrite(fd) {
		return
	}
	_ = unix.Unlinkat(dir, fresh, 0) // Usually there is none.
	fd, err = unix.Openat(dir, fresh, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return
	}
	copied := os.NewFile(uintptr(fd), fresh)
	blocks.WriteInPlace(fd)
	// The wrapper keeps io.Copy from making a reflink, which would share the blocks.
	_, err = io.Copy(struct{ io.Writer }{copied}, old)
	err = errors.Join(err, copied.Sync(), copied.Close())
	if err == nil {
		err = unix.Renameat(dir, fresh, dir, FileName)
	}
	if err != nil {
		_ = unix.Unlinkat(dir, fresh, 0)
		return
	}
	_ = unix.Fsync(dir) // On btrfs, syncing the first change makes the new name durable too.
}
