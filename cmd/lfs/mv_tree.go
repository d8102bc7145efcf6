package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
	"github.com/llfeed/llfeed/llapi"
)

// mover moves files from its client's volume to another.
type mover struct {
	ctx       context.Context
	client    *llapi.Client
	to        llapi.Volume
	noReplace bool
	resume    bool
	device    uint64
	moved     atomic.Uint64
}

// checkMayMoveTree refuses what the first file would, before any directory is made.
func (m *mover) checkMayMoveTree(source string) error {
	if os.Geteuid() != 0 {
		return format.Errorf(syscall.EPERM, "only root may move files between volumes")
	}
	top, _ := os.Stat(m.client.Volume().Dir) // The next call tells of a dead volume.
	if dir, err := os.Stat(source); err == nil && os.SameFile(dir, top) {
		return format.Errorf(syscall.EBUSY, "%s is the top of its volume", format.Quote(source))
	}
	for _, volume := range []llapi.Volume{m.client.Volume(), m.to} {
		status, err := volumeStatus(m.ctx, volume)
		if err != nil {
			return err
		}
		if status.Mode != "mount" {
			return format.Errorf(syscall.EOPNOTSUPP,
				"volume %s is watched, and a move takes 'lfs mount'", format.Quote(volume.Name))
		}
	}
	return nil
}

// location is a name in an open directory. Users may own the directories above it and swap in
// a symlink, so its path is only for messages and for the servers, which follow none.
type location struct {
	dir  int
	name string
	path string // absolute, and free of symlinks
}

func (l location) open() (*os.File, error) {
	fd, err := unix.Openat(l.dir, l.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, pathFailure(l.path, err)
	}
	return os.NewFile(uintptr(fd), l.path), nil
}

func (l location) below(dir *os.File, name string) location {
	return location{dir: int(dir.Fd()), name: name, path: l.path + "/" + name}
}

func (m *mover) move(from, to location) error {
	var st unix.Stat_t
	switch err := unix.Fstatat(from.dir, from.name, &st, unix.AT_SYMLINK_NOFOLLOW); {
	case err != nil:
		return pathFailure(from.path, err)
	case st.Dev != m.device:
		return format.Errorf(syscall.EXDEV, "%s is a mount point", format.Quote(from.path))
	case st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return m.moveDir(from, to, &st)
	}
	options := llapi.MoveOptions{To: m.to, Path: to.path, NoReplace: m.noReplace, Resolved: true}
	_, err := m.client.Move(m.ctx, from.path, options)
	if err == nil {
		m.moved.Add(1)
	}
	return err
}

// checkMayFill refuses a directory that has files already, unless an interrupted move can
// have made it. Otherwise they would pass to the owner of the one that is moved.
func (m *mover) checkMayFill(dir *os.File, spec *restore.Spec) error {
	if _, err := dir.Readdirnames(1); errors.Is(err, io.EOF) {
		return nil
	}
	var st unix.Stat_t
	xattrs, err := tree.ReadXattrs(int(dir.Fd()))
	if err := cmp.Or(err, unix.Fstat(int(dir.Fd()), &st)); err != nil {
		return pathFailure(dir.Name(), err)
	}
	sameAccess := st.Mode == spec.Mode && st.Uid == spec.Owner && st.Gid == spec.Group
	switch {
	case !sameAccess || !maps.Equal(xattrs, spec.Xattrs):
		return format.Errorf(syscall.ENOTEMPTY,
			"%s is not empty, and has another owner, mode or xattrs", format.Quote(dir.Name()))
	case !m.resume:
		return format.Errorf(syscall.ENOTEMPTY,
			"%s is not empty; to go on with an interrupted move, name it in full and give -T", format.Quote(dir.Name()))
	}
	return nil
}

// moveDir gives the new directory its owner and mode first, so that it is never more open
// than the old one, and its times last.
func (m *mover) moveDir(from, to location, st *unix.Stat_t) (err error) {
	old, err := from.open()
	if err != nil {
		return err
	}
	defer old.Close()
	err = unix.Mkdirat(to.dir, to.name, 0o700)
	fresh := err == nil
	mayReuse := errors.Is(err, syscall.EEXIST) && (m.resume || !m.noReplace)
	if !fresh && !mayReuse {
		return pathFailure(to.path, err)
	}
	defer func() {
		if err != nil && fresh {
			_ = unix.Unlinkat(to.dir, to.name, unix.AT_REMOVEDIR) // It stays if a file has arrived.
		}
	}()
	made, err := to.open()
	if err != nil {
		return err
	}
	defer made.Close()
	spec := restore.Spec{Attributes: journal.AttributesOf(st)}
	impose := func() error {
		var now unix.Stat_t
		err := unix.Fstat(int(made.Fd()), &now)
		return pathFailure(to.path, cmp.Or(err, spec.Impose(int(made.Fd()), &now, true)))
	}
	names, err := old.Readdirnames(0)
	if err == nil {
		spec.Xattrs, err = tree.ReadXattrs(int(old.Fd()))
	}
	if err != nil {
		return pathFailure(from.path, err)
	}
	if err := m.checkMayFill(made, &spec); err != nil {
		return err
	}
	if err := impose(); err != nil {
		return err
	}
	for _, name := range names {
		if err := m.move(from.below(old, name), to.below(made, name)); err != nil {
			return err
		}
	}
	if err := cmp.Or(impose(), pathFailure(to.path, made.Sync())); err != nil {
		return err
	}
	return pathFailure(from.path, unix.Unlinkat(from.dir, from.name, unix.AT_REMOVEDIR))
}
