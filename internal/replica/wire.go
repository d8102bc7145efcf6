package replica

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	maxName    = 255
	maxXattr   = 64 << 10
	maxCommand = 64
	// maxSize leaves room to add to any offset.
	maxSize = 1 << 62
)

func positionMessage(p undo.Position) *rpc.Position {
	if p == (undo.Position{}) {
		return nil
	}
	return &rpc.Position{Epoch: uint64(p.Epoch), Time: int64(p.Time), Cookie: uint64(p.Cookie), Shape: p.Shape}
}

func positionOf(x *rpc.Position) undo.Position {
	return undo.Position{
		Boundary: undo.Boundary{Epoch: format.Epoch(x.GetEpoch()), Time: format.Time(x.GetTime())},
		Cookie:   llog.Address(x.GetCookie()), Shape: x.GetShape(),
	}
}

func originMessage(o undo.Origin) *rpc.PeerMessage_Origin {
	if o == (undo.Origin{}) {
		return nil
	}
	c := o.Caller
	return &rpc.PeerMessage_Origin{Cookie: uint64(o.Cookie), Uid: c.UID, Gid: c.GID, Pid: c.PID, Comm: []byte(c.Comm)}
}

func originOf(x *rpc.PeerMessage_Origin) undo.Origin {
	if x == nil {
		return undo.Origin{Caller: format.UnknownCaller()}
	}
	comm, _, _ := strings.Cut(string(x.GetComm()[:min(len(x.GetComm()), maxCommand)]), "\x00")
	return undo.Origin{Cookie: format.Cookie(x.GetCookie()), Caller: format.Caller{UID: x.GetUid(), GID: x.GetGid(), PID: x.GetPid(), Comm: comm}}
}

// SpecMessage describes a file to another volume.
func SpecMessage(s *undo.Spec) *rpc.PeerMessage_File {
	x := &rpc.PeerMessage_File{
		Mode: s.Mode, Owner: s.Owner, Group: s.Group, Size: s.Size, Device: s.Device, Target: []byte(s.Target),
		Atime: s.Atime.Sec, AtimeNsec: s.Atime.Nsec, Mtime: s.Mtime.Sec, MtimeNsec: s.Mtime.Nsec,
	}
	for name, value := range s.Xattrs {
		x.Xattrs = append(x.Xattrs, &rpc.PeerMessage_Xattr{Name: []byte(name), Value: []byte(value)})
	}
	return x
}

// SpecOf refuses what no file can be.
func SpecOf(x *rpc.PeerMessage_File) (undo.Spec, error) {
	s := undo.Spec{
		Attributes: undo.Attributes{
			Mode: x.GetMode(), Owner: x.GetOwner(), Group: x.GetGroup(), Size: x.GetSize(),
			Atime: format.FileTime{Sec: x.GetAtime(), Nsec: x.GetAtimeNsec()}, Mtime: format.FileTime{Sec: x.GetMtime(), Nsec: x.GetMtimeNsec()},
		},
		Target: string(x.GetTarget()), Device: x.GetDevice(),
	}
	switch s.Kind() {
	case unix.S_IFREG, unix.S_IFDIR, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR, unix.S_IFBLK:
	case unix.S_IFLNK:
		if !validText(s.Target, unix.PathMax-1) {
			return s, violation("a symlink has a bad target")
		}
	default:
		return s, violation("a file is of no known kind")
	}
	if s.Mode&^(unix.S_IFMT|0o7777) != 0 || s.Size < 0 || s.Size > maxSize || max(s.Atime.Nsec, s.Mtime.Nsec) >= 1e9 {
		return s, violation("a file has a bad mode, size or time")
	}
	for _, xattr := range x.GetXattrs() {
		if !validText(string(xattr.GetName()), maxName) || len(xattr.GetValue()) > maxXattr {
			return s, violation("a file has a bad xattr")
		}
		if s.Xattrs == nil {
			s.Xattrs = tree.Xattrs{}
		}
		s.Xattrs[string(xattr.GetName())] = string(xattr.GetValue())
	}
	return s, nil
}

func validText(s string, most int) bool {
	return s != "" && len(s) <= most && !strings.Contains(s, "\x00")
}

// validName is false for all that could lead out of a directory.
func validName(name string) bool {
	return validText(name, maxName) && name != "." && name != ".." && !strings.Contains(name, "/")
}
