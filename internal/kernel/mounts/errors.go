package mounts

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// failure describes a failed step on a path, with the way out if the errno implies one.
func failure(step, path string, err error) error {
	errno := format.ErrnoOf(err)
	hint := ""
	switch errno {
	case unix.EPERM:
		hint = "; this takes root, and in a container CAP_SYS_ADMIN"
	case unix.ENOSYS:
		hint = "; this takes the mount calls of Linux 5.2, such as open_tree and fsopen, which a container must allow"
	}
	return format.Errorf(errno, "cannot %s %s: %v%s", step, format.Quote(path), errno, hint)
}
