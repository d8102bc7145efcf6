package mounts

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// DropCaches makes the kernel forget the files of a FUSE mount that nobody is using. It does
// that whenever a file system is reconfigured, even if nothing changes. The caller waits for
// the mount's server, and so must be another process.
func DropCaches(dir string) error {
	config, err := unix.Fspick(unix.AT_FDCWD, dir, unix.FSPICK_CLOEXEC|unix.FSPICK_NO_AUTOMOUNT)
	if err != nil {
		return fmt.Errorf("fspick: %w", err)
	}
	defer unix.Close(config)
	return unix.FsconfigReconfigure(config)
}
