package wire

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

const (
	// MaxFileSize leaves room to add a length to any offset.
	MaxFileSize = 1 << 62

	maxName  = 255
	maxXattr = 64 << 10
)

// SpecMessage describes a file to another volume.
func SpecMessage(s *restore.Spec) *rpc.PeerMessage_File {
	x := &rpc.PeerMessage_File{
		Mode:      s.Mode,
		Owner:     s.Owner,
		Group:     s.Group,
		Size:      s.Size,
		Device:    s.Device,
		Target:    []byte(s.Target),
		Atime:     s.Atime.Sec,
		AtimeNsec: s.Atime.Nsec,
		Mtime:     s.Mtime.Sec,
		MtimeNsec: s.Mtime.Nsec,
	}
	for name, value := range s.Xattrs {
		x.Xattrs = append(x.Xattrs, &rpc.PeerMessage_Xattr{Name: []byte(name), Value: []byte(value)})
	}
	return x
}

// SpecOf decodes the description of a file, and refuses one that no file could have.
func SpecOf(x *rpc.PeerMessage_File) (restore.Spec, error) {
	s := restore.Spec{
		Attributes: journal.Attributes{
			Mode:  x.GetMode(),
			Owner: x.GetOwner(),
			Group: x.GetGroup(),
			Size:  x.GetSize(),
			Atime: format.FileTime{Sec: x.GetAtime(), Nsec: x.GetAtimeNsec()},
			Mtime: format.FileTime{Sec: x.GetMtime(), Nsec: x.GetMtimeNsec()},
		},
		Target: string(x.GetTarget()),
		Device: x.GetDevice(),
	}
	if err := checkAttributes(&s); err != nil {
		return s, err
	}
	for _, xattr := range x.GetXattrs() {
		name := string(xattr.GetName())
		if !validText(name, maxName) || len(xattr.GetValue()) > maxXattr {
			return s, Violation("a file has a bad xattr")
		}
		if s.Xattrs == nil {
			s.Xattrs = tree.Xattrs{}
		}
		s.Xattrs[name] = string(xattr.GetValue())
	}
	return s, nil
}

func checkAttributes(s *restore.Spec) error {
	switch s.Kind() {
	case unix.S_IFREG, unix.S_IFDIR, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR, unix.S_IFBLK, unix.S_IFLNK:
	default:
		return Violation("a file is of no known kind")
	}
	if s.Kind() == unix.S_IFLNK && !validText(s.Target, unix.PathMax-1) {
		return Violation("a symlink has a bad target")
	}
	badMode := s.Mode&^(unix.S_IFMT|0o7777) != 0
	badSize := s.Size < 0 || s.Size > MaxFileSize
	badTime := max(s.Atime.Nsec, s.Mtime.Nsec) >= 1e9
	if badMode || badSize || badTime {
		return Violation("a file has a bad mode, size or time")
	}
	return nil
}

// ValidName reports whether name is that of one entry in a directory, and cannot lead out of it.
func ValidName(name string) bool {
	if name == "." || name == ".." {
		return false
	}
	return validText(name, maxName) && !strings.Contains(name, "/")
}

func validText(s string, maxLength int) bool {
	return s != "" && len(s) <= maxLength && !strings.Contains(s, "\x00")
}
