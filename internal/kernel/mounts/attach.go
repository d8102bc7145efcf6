package mounts

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
)

// Attach mounts the file system on dir, in place of any dead mounts of ours, in such a
// way that the directory never lies open. It gives EBUSY if a live one is there. The
// caller must keep other servers from attaching to dir at the same time.
func (f *FUSE) Attach(dir string) error {
	err := f.attach(dir, kernel.Has(kernel.MountBeneath))
	if err == nil {
		f.closeFd() // or it would keep the mount busy
	}
	return err
}

func (f *FUSE) attach(dir string, canGoBeneath bool) error {
	for {
		table, err := ReadTable()
		if err != nil {
			return err
		}
		switch state, _ := table.inspect(dir); {
		case state == Alive:
			return alreadyServed(dir)
		case state != Dead:
			return f.move(dir, 0)
		case table.stacked(dir) == 1:
			return f.replace(dir, canGoBeneath)
		}
		// One dead mount is enough to guard the directory, so the pile never grows.
		if err := detach(dir); err != nil {
			return err
		}
	}
}

// replace slides the mount beneath the dead one, and then removes that. Where the kernel
// cannot, the mount goes on top, and the dead one stays until Unmount removes both.
func (f *FUSE) replace(dir string, canGoBeneath bool) error {
	if canGoBeneath {
		err := f.move(dir, kernel.MoveMountBeneath)
		if err == nil {
			return detach(dir)
		}
		if !errors.Is(err, unix.EINVAL) { // That is how some ways of propagating refuse it.
			return err
		}
	}
	return f.move(dir, 0)
}

func (f *FUSE) move(dir string, flags int) error {
	if err := unix.MoveMount(f.fd, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH|flags); err != nil {
		return failure("mount on", dir, err)
	}
	return nil
}

func detach(dir string) error {
	if err := unix.Unmount(dir, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
		return failure("detach the mount on", dir, err)
	}
	return nil
}

// Unmount removes our mounts from dir, dead or alive, and leaves any other
// kind alone. It gives EINVAL if there is none, and EBUSY if one is in use.
// With force that one is detached: it lives on, unnamed, for those who use it.
func Unmount(dir string, force bool) error {
	table, err := ReadTable()
	if err != nil {
		return err
	}
	count := table.stacked(dir)
	if count == 0 {
		return format.Errorf(unix.EINVAL, "%s is not an llfeed mount", format.Quote(dir))
	}
	flags := unix.UMOUNT_NOFOLLOW
	if force {
		flags |= unix.MNT_DETACH
	}
	for range count {
		err := unix.Unmount(dir, flags)
		if errors.Is(err, unix.EBUSY) {
			return busy(dir, table)
		}
		if err != nil {
			return failure("unmount", dir, err)
		}
		// Those under the top one are dead, so nobody can do anything more in them.
		flags |= unix.MNT_DETACH
	}
	return nil
}

func busy(dir string, table Table) error {
	cause := "it is in use"
	if below := table.Below(dir); len(below) > 0 {
		cause = format.Quote(below[0].Point) + " is mounted below it"
	} else if users, err := Users(dir); err == nil && len(users) > 0 {
		cause = "it is in use by " + users.String()
	}
	return format.Errorf(unix.EBUSY, "cannot unmount %s: %s; end that, or use --force", format.Quote(dir), cause)
}
