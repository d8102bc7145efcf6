package mounts

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
)

// Options describe a FUSE mount. Every user may enter it.
type Options struct {
	// Source is the name shown in the mount table, at most 255 bytes.
	Source string
	// DefaultPermissions has the kernel check modes and ACLs itself.
	DefaultPermissions bool
	Flags              Flags
	// MaxRead limits the size of a READ, unless it is 0.
	MaxRead int
	// Context is the SELinux label of every file, unless it is empty.
	Context string
}

// FUSE is a file system that this process serves. It starts out attached
// nowhere, so that it can be made ready before anyone can reach it.
type FUSE struct {
	fd     int // the detached mount, or -1
	device uint64
}

// NewFUSE creates a file system on an open /dev/fuse, where the kernel then
// queues its INIT request.
func NewFUSE(deviceFd int, opts Options) (*FUSE, error) {
	if opts.Flags&NoSymFollow != 0 && !kernel.Has(kernel.MountNoSymFollow) {
		return nil, kernel.Refusal(kernel.MountNoSymFollow, "a mount over a nosymfollow file system")
	}
	fd, err := createFUSE(deviceFd, opts)
	if errors.Is(err, unix.ENODEV) {
		return nil, format.Errorf(unix.ENODEV, "this kernel has no FUSE: run modprobe fuse")
	}
	if opts.Context != "" && (errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EACCES)) {
		return nil, format.Errorf(format.ErrnoOf(err),
			"SELinux refuses the context %s; 'ls -dZ' shows what a label looks like", format.Quote(opts.Context))
	}
	if err != nil {
		return nil, failure("create a FUSE mount for", opts.Source, err)
	}
	var stat unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &stat); err != nil {
		_ = unix.Close(fd)
		return nil, failure("find the device number of", opts.Source, err)
	}
	f := &FUSE{fd: fd, device: unix.Mkdev(stat.Dev_major, stat.Dev_minor)}
	served.Store(f.device, f)
	return f, nil
}

// InheritFUSE says that this process serves an attached file system, in place of the
// program that it has taken over from.
func InheritFUSE(device uint64) *FUSE {
	f := &FUSE{fd: -1, device: device}
	served.Store(device, f)
	return f
}

func createFUSE(deviceFd int, opts Options) (int, error) {
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(config)
	for key, value := range map[string]string{
		"source":   opts.Source,
		"subtype":  subtype,
		"fd":       strconv.Itoa(deviceFd),
		"rootmode": strconv.FormatUint(unix.S_IFDIR, 8),
		"user_id":  strconv.Itoa(os.Geteuid()),
		"group_id": strconv.Itoa(os.Getegid()),
	} {
		if err := unix.FsconfigSetString(config, key, value); err != nil {
			return -1, err
		}
	}
	if opts.MaxRead != 0 {
		if err := unix.FsconfigSetString(config, "max_read", strconv.Itoa(opts.MaxRead)); err != nil {
			return -1, err
		}
	}
	if opts.Context != "" {
		if err := unix.FsconfigSetString(config, "context", opts.Context); err != nil {
			return -1, err
		}
	}
	for key, set := range map[string]bool{
		"allow_other":         true,
		"default_permissions": opts.DefaultPermissions,
		"ro":                  opts.Flags&ReadOnly != 0,
	} {
		if set {
			if err := unix.FsconfigSetFlag(config, key); err != nil {
				return -1, err
			}
		}
	}
	if err := unix.FsconfigCreate(config); err != nil {
		return -1, err
	}
	return unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, int(opts.Flags))
}

// Device returns the st_dev of the file system's files.
func (f *FUSE) Device() uint64 { return f.device }

// SetReadAhead sets how far the kernel reads ahead on this file system, which
// INIT can only lower from 128 KiB. Call it after INIT has been answered.
func (f *FUSE) SetReadAhead(bytes int) error {
	path := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(f.device), unix.Minor(f.device))
	if err := os.WriteFile(path, []byte(strconv.Itoa(bytes>>10)), 0); err != nil {
		return failure("write", path, err)
	}
	return nil
}

// Close says that this process no longer serves the file system. One that was
// attached stays where it is, and one that was not is destroyed.
func (f *FUSE) Close() {
	served.CompareAndDelete(f.device, f)
	f.closeFd()
}

func (f *FUSE) closeFd() {
	if f.fd >= 0 {
		_ = unix.Close(f.fd)
		f.fd = -1
	}
}
