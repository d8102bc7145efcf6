package mounts

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// DropUnusedNames makes the kernel forget the names that nobody is using in our mount on
// dir, also those that it has cached as missing, of which a server keeps no list. It does so
// by reconfiguring the file system with no change, which shrinks its cache of names.
func DropUnusedNames(dir string) error {
	table, err := ReadTable()
	if err != nil {
		return err
	}
	if top, _ := table.Top(dir); !top.Ours() {
		return format.Errorf(unix.EINVAL, "%s is not an llfeed mount", format.Quote(dir))
	}
	config, err := unix.Fspick(unix.AT_FDCWD, dir, unix.FSPICK_CLOEXEC|unix.FSPICK_SYMLINK_NOFOLLOW|unix.FSPICK_NO_AUTOMOUNT)
	if err == nil {
		err = unix.FsconfigReconfigure(config)
		unix.Close(config)
	}
	if err != nil {
		return failure("drop the cached names of", dir, err)
	}
	return nil
}
