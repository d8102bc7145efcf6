package kernel

import (
	"encoding/binary"
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// MoveMountBeneath is the flag MOVE_MOUNT_BENEATH, which package unix lacks.
const MoveMountBeneath = 0x200

// noFile is a descriptor that is never open. The kernel checks a call's flags before
// its descriptors, so a call on noFile tells whether the flags are known, and does nothing.
const noFile = -1

// probe asks the kernel about every feature.
func probe() map[Feature]bool {
	offer := probeFUSE()
	_, noSymFollow := unix.Fsmount(noFile, 0, unix.MOUNT_ATTR_NOSYMFOLLOW)
	setattr := unix.MountSetattr(noFile, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Propagation: unix.MS_PRIVATE})
	return map[Feature]bool{
		MountSetattr:     badDescriptor(setattr),
		MountNoSymFollow: badDescriptor(noSymFollow),
		MountBeneath:     badDescriptor(unix.MoveMount(noFile, "", noFile, "", moveByDescriptors|MoveMountBeneath)),
		Fchmodat2:        badDescriptor(unix.Fchmodat(noFile, "", 0, unix.AT_EMPTY_PATH)),
		UniqueMountIDs:   hasUniqueMountIDs(),

		FUSEKillPriv:    offer.flags&fuseHandleKillPrivV2 != 0,
		FUSEDirectMmap:  offer.flags&fuseDirectIOAllowMmap != 0,
		FUSETmpfile:     offer.minor >= 37,
		FUSEStatx:       offer.minor >= 39,
		FUSEExpireNames: offer.minor >= 44,

		FanotifyNames:  fanotifyKnows(unix.FAN_REPORT_DFID_NAME),
		FanotifyPidfd:  fanotifyKnows(unix.FAN_REPORT_PIDFD),
		FanotifyRename: fanotifyKnows(unix.FAN_REPORT_DFID_NAME_TARGET), // FAN_RENAME came with it.
	}
}

const moveByDescriptors = unix.MOVE_MOUNT_F_EMPTY_PATH | unix.MOVE_MOUNT_T_EMPTY_PATH

// badDescriptor reports whether a call got as far as looking at noFile. One that a
// container's filter refuses is as good as missing.
func badDescriptor(err error) bool { return errors.Is(err, unix.EBADF) }

func hasUniqueMountIDs() bool {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, "/proc", unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID_UNIQUE, &stat)
	return err == nil && stat.Mask&unix.STATX_MNT_ID_UNIQUE != 0
}

// fanotifyKnows reports whether fanotify takes these flags. A lack of rights or of
// room counts as yes, so that the watch runs into that and reports the true cause.
func fanotifyKnows(flags uint) bool {
	fd, err := unix.FanotifyInit(unix.FAN_CLASS_NOTIF|unix.FAN_CLOEXEC|flags, unix.O_RDONLY)
	if err == nil {
		unix.Close(fd)
	}
	return !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS)
}

// These are flags of FUSE's INIT request, from linux/fuse.h.
const (
	fuseHandleKillPrivV2  = 1 << 28
	fuseInitExtended      = 1 << 30
	fuseDirectIOAllowMmap = 1 << 36
)

// fuseOffer is what the kernel says of itself in an INIT request.
type fuseOffer struct {
	minor uint32 // of the protocol's version
	flags uint64
}

// probeFUSE makes a file system that is never mounted, and reads its INIT request.
// Without FUSE it returns an offer of nothing.
func probeFUSE() fuseOffer {
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return fuseOffer{}
	}
	defer unix.Close(device)
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return fuseOffer{}
	}
	defer unix.Close(config)
	err = errors.Join(
		unix.FsconfigSetString(config, "fd", strconv.Itoa(device)),
		unix.FsconfigSetString(config, "rootmode", strconv.FormatUint(unix.S_IFDIR, 8)),
		unix.FsconfigSetString(config, "user_id", strconv.Itoa(os.Geteuid())),
		unix.FsconfigSetString(config, "group_id", strconv.Itoa(os.Getegid())),
		unix.FsconfigCreate(config),
	)
	if err != nil {
		return fuseOffer{}
	}
	request := make([]byte, 8192) // The kernel accepts no smaller buffer.
	if _, err := unix.Read(device, request); err != nil {
		return fuseOffer{}
	}
	// After a header of 40 bytes come five u32: major, minor, read-ahead, flags and more flags.
	body := request[40:]
	offer := fuseOffer{minor: binary.NativeEndian.Uint32(body[4:]), flags: uint64(binary.NativeEndian.Uint32(body[12:]))}
	if offer.flags&fuseInitExtended != 0 {
		offer.flags |= uint64(binary.NativeEndian.Uint32(body[16:])) << 32
	}
	return offer
}
