package statedir

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// NeedRoot refuses other users, who can open no state. what is the subject of that refusal.
func NeedRoot(what string) error {
	if os.Geteuid() != 0 {
		return format.Errorf(syscall.EPERM, "%s takes root: run it with sudo", what)
	}
	return nil
}

// OpenOwn opens a directory that only root can have put things into.
func OpenOwn(parent int, name string) (*os.File, error) {
	fd, err := unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP) {
		return nil, format.Errorf(syscall.EPERM, "it must be a directory that belongs to root; move it away")
	}
	if err != nil {
		return nil, err
	}
	if err := checkOwner(fd); err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

func checkOwner(fd int) error {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if st.Uid != 0 || st.Mode&0o022 != 0 {
		return format.Errorf(syscall.EPERM, "it must belong to root, and be writable by nobody else")
	}
	return nil
}

// MakeOwn is OpenOwn for a directory that it first makes with this mode, if there is none.
func MakeOwn(parent int, name string, mode uint32) (*os.File, error) {
	err := unix.Mkdirat(parent, name, 0o700)
	if errors.Is(err, syscall.EEXIST) {
		return OpenOwn(parent, name)
	}
	if err != nil {
		return nil, err
	}
	dir, err := OpenOwn(parent, name)
	if err != nil {
		return nil, err
	}
	if err := finishNewDir(int(dir.Fd()), mode); err != nil {
		dir.Close()
		return nil, err
	}
	return dir, nil
}

// finishNewDir drops what a directory has inherited, and makes its name durable.
func finishNewDir(fd int, mode uint32) error {
	for _, acl := range []string{"system.posix_acl_default", "system.posix_acl_access"} {
		_ = unix.Fremovexattr(fd, acl) // Usually there is none.
	}
	if err := errors.Join(unix.Fchown(fd, 0, 0), unix.Fchmod(fd, mode)); err != nil {
		return err
	}
	parent, err := unix.Openat(fd, "..", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(parent)
	return errors.Join(unix.Fsync(fd), unix.Fsync(parent))
}
