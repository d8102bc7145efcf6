package backend

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// bareOpener opens the directory that a mount with --backing hides.
type bareOpener func(dir string) (*mounts.Backing, error)

// openBare is for a start, when at most a dead mount is on the directory.
func openBare(dir string) (*mounts.Backing, error) { return mounts.OpenBacking(dir) }

// reopenBare is for a restart. It gets past the live mount by a copy of the parent's mount, which
// has nothing mounted in it.
func reopenBare(dir string) (*mounts.Backing, error) {
	bare, err := mounts.OpenBacking(filepath.Dir(dir))
	if err != nil {
		return nil, err
	}
	fd, err := unix.Openat(bare.Fd, filepath.Base(dir), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		bare.Close()
		return nil, err
	}
	unix.Close(bare.Fd)
	bare.Fd = fd
	return bare, nil
}
