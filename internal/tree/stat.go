package tree

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
)

// ClockSlack is how far the coarse clock that stamps files may lag behind ours: the
// kernel lets it stall for five ticks, of 10 ms at most.
const ClockSlack = format.Time(60 * time.Millisecond)

// File is a file and its attributes at one moment.
type File struct {
	FID format.FID
	unix.Stat_t
}

// IsDir reports whether the file is a directory.
func (f *File) IsDir() bool { return f.Mode&unix.S_IFMT == unix.S_IFDIR }

// Changed returns the file's ctime.
func (f *File) Changed() format.Time { return format.Time(f.Ctim.Nano()) }

// Describe puts the file's identity and attributes into an entry.
func (f *File) Describe(e *format.Entry) {
	at := func(t unix.Timespec) format.FileTime {
		sec, nsec := t.Unix()
		return format.FileTime{Sec: sec, Nsec: uint32(nsec)}
	}
	e.FID = f.FID
	e.Mode = f.Mode
	e.Stat = format.Stat{
		Valid: true, Size: uint64(f.Size), Owner: f.Uid, Group: f.Gid, Nlink: uint32(f.Nlink),
		Atime: at(f.Atim), Mtime: at(f.Mtim), Ctime: at(f.Ctim),
	}
}

// Stat describes a file by its FID. A deleted file that is still open has no links.
func (t *Tree) Stat(fid format.FID) (f File, err error) {
	f.FID = fid
	err = t.With(fid, func(fd int) error { return unix.Fstat(fd, &f.Stat_t) })
	t.discountParked(&f)
	return f, err
}

func (t *Tree) discountParked(f *File) {
	if (f.Nlink == 1 || f.IsDir()) && t.Parked != nil && t.Parked(f.FID) {
		f.Nlink = 0
	}
}

// StatAt describes a name in an open directory or, if name is empty, the open file.
func (t *Tree) StatAt(dir int, name string) (f File, err error) {
	for {
		if err = unix.Fstatat(dir, name, &f.Stat_t, unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH); err != nil {
			return f, err
		}
		// The name may pass to another file between the two calls.
		if f.FID, err = t.FIDAt(dir, name); err != nil || f.FID.Seq == f.Ino {
			return f, err
		}
	}
}

// Chmod sets the mode of a file that may be open with O_PATH.
func Chmod(fd int, mode uint32) error {
	if !kernel.Has(kernel.Fchmodat2) {
		return unix.Chmod(FDPath(fd), mode)
	}
	return unix.Fchmodat(fd, "", mode, unix.AT_EMPTY_PATH)
}

// StatLink describes the file that has a name now.
func (t *Tree) StatLink(link Link) (f File, err error) {
	err = t.With(link.Parent, func(dir int) (err error) {
		f, err = t.StatAt(dir, link.Name)
		return err
	})
	return f, err
}

// Readlink returns the target of a symlink that is open with O_PATH.
func Readlink(fd int) (string, error) {
	var target [unix.PathMax]byte
	size, err := unix.Readlinkat(fd, "", target[:])
	return string(target[:max(size, 0)]), err
}
