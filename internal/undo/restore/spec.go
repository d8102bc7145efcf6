package restore

import (
	"cmp"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Spec is all of a file but its contents.
type Spec struct {
	journal.Attributes
	Xattrs tree.Xattrs
	// Target is the text of a symlink, and Device the number of a device.
	Target string
	Device uint64
}

// Make makes a file of this kind that only root can use, and opens it: a regular one for writing.
func (spec *Spec) Make(dir int, name string) (*os.File, error) {
	var err error
	switch spec.Kind() {
	case unix.S_IFREG:
		return journal.OpenAt(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	case unix.S_IFDIR:
		err = unix.Mkdirat(dir, name, 0o700)
	case unix.S_IFLNK:
		err = unix.Symlinkat(spec.Target, dir, name)
	default:
		err = unix.Mknodat(dir, name, spec.Kind(), int(spec.Device))
	}
	if err != nil {
		return nil, err
	}
	return journal.OpenAt(dir, name, unix.O_PATH)
}

// Impose gives an open file, which is as st says, this size and these attributes.
func (spec *Spec) Impose(fd int, st *unix.Stat_t, mayHaveXattrs bool) error {
	if spec.Kind() == unix.S_IFREG && st.Size != spec.Size {
		if err := unix.Ftruncate(fd, spec.Size); err != nil {
			return err
		}
	}
	changed := format.ChangedMode
	if st.Uid != spec.Owner || st.Gid != spec.Group {
		changed |= format.ChangedOwner
	}
	return setAttributes(fd, spec.Attributes, changed, spec.Xattrs, len(spec.Xattrs) > 0 || mayHaveXattrs)
}

// setAttributes goes in an order in which no step undoes another: a change of owner clears
// set-id bits and capabilities, and an ACL sets the mode.
func setAttributes(fd int, a journal.Attributes, changed format.Changed, xattrs tree.Xattrs, withXattrs bool) error {
	var err error
	if changed&(format.ChangedOwner|format.ChangedGroup) != 0 {
		err = unix.Fchownat(fd, "", int(a.Owner), int(a.Group), unix.AT_EMPTY_PATH)
	}
	if err == nil && withXattrs {
		err = xattrs.Apply(fd)
	}
	moreThanTimes := changed&^(format.ChangedAtime|format.ChangedMtime) != 0
	if err == nil && moreThanTimes && a.Kind() != unix.S_IFLNK {
		err = tree.Chmod(fd, a.Mode&0o7777)
	}
	times := []unix.Timespec{{Sec: a.Atime.Sec, Nsec: int64(a.Atime.Nsec)}, {Sec: a.Mtime.Sec, Nsec: int64(a.Mtime.Nsec)}}
	return cmp.Or(err, unix.UtimesNanoAt(fd, "", times, unix.AT_EMPTY_PATH))
}
