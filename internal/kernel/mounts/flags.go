package mounts

import "golang.org/x/sys/unix"

// Flags are the properties of a mount. With neither NoAtime nor StrictAtime it
// has relatime.
type Flags uint32

// The flags, with the values that fsmount takes.
const (
	ReadOnly    Flags = unix.MOUNT_ATTR_RDONLY
	NoSuid      Flags = unix.MOUNT_ATTR_NOSUID
	NoDev       Flags = unix.MOUNT_ATTR_NODEV
	NoExec      Flags = unix.MOUNT_ATTR_NOEXEC
	NoAtime     Flags = unix.MOUNT_ATTR_NOATIME
	StrictAtime Flags = unix.MOUNT_ATTR_STRICTATIME
	NoDirAtime  Flags = unix.MOUNT_ATTR_NODIRATIME
	NoSymFollow Flags = unix.MOUNT_ATTR_NOSYMFOLLOW
)

// flagsOf converts statfs's f_flags.
func flagsOf(statfs int64) Flags {
	const stNoSymFollow = 0x2000
	var flags Flags
	for bit, flag := range map[int64]Flags{
		unix.ST_RDONLY:     ReadOnly,
		unix.ST_NOSUID:     NoSuid,
		unix.ST_NODEV:      NoDev,
		unix.ST_NOEXEC:     NoExec,
		unix.ST_NOATIME:    NoAtime,
		unix.ST_NODIRATIME: NoDirAtime,
		stNoSymFollow:      NoSymFollow,
	} {
		if statfs&bit != 0 {
			flags |= flag
		}
	}
	if statfs&(unix.ST_NOATIME|unix.ST_RELATIME) == 0 {
		flags |= StrictAtime
	}
	return flags
}
