package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/llapi"
)

// mover moves files from its client's volume to another.
type mover struct {
	ctx       context.Context
	client    *llapi.Client
	to        llapi.Volume
	noReplace bool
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
		if status, err := volumeStatus(m.ctx, volume); err != nil {
			return err
		} else if status.Mode != "mount" {
			return format.Errorf(syscall.EOPNOTSUPP, "volume %s is watched, and a move takes 'lfs mount'", format.Quote(volume.Name))
		}
	}
	return nil
}

// spot is a name in an open directory. Users may own the directories on its path, so no
// step goes by that but the servers', which follow no symlink.
type spot struct {
	dir  int
	name string
	path string // absolute, and free of symlinks
}

func (s spot) open() (*os.File, error) {
	fd, err := unix.Openat(s.dir, s.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, pathFailure(s.path, err)
	}
	return os.NewFile(uintptr(fd), s.path), nil
}

func (s spot) below(dir *os.File, name string) spot {
	return spot{int(dir.Fd()), name, s.path + "/" + name}
}

func (m *mover) move(from, to spot) error {
	var st unix.Stat_t
	switch err := unix.Fstatat(from.dir, from.name, &st, unix.AT_SYMLINK_NOFOLLOW); {
	case err != nil:
		return pathFailure(from.path, err)
	case st.Dev != m.device:
		return format.Errorf(syscall.EXDEV, "%s is a mount point", format.Quote(from.path))
	case st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return m.moveDir(from, to, &st)
	}
	_, err := m.client.Move(m.ctx, from.path, llapi.MoveOptions{To: m.to, Path: to.path, NoReplace: m.noReplace, Resolved: true})
	if err == nil {
		m.moved.Add(1)
	}
	return err
}

// moveDir gives the new directory its owner and mode first, so that it is never more open
// than the old one, and its times last.
func (m *mover) moveDir(from, to spot, st *unix.Stat_t) error {
	old, err := from.open()
	if err != nil {
		return err
	}
	defer old.Close()
	if err := unix.Mkdirat(to.dir, to.name, 0o700); err != nil && !errors.Is(err, syscall.EEXIST) {
		return pathFailure(to.path, err)
	}
	made, err := to.open()
	if err != nil {
		return err
	}
	defer made.Close()
	spec := undo.Spec{Attributes: undo.AttributesOf(st)}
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
	err = impose()
	for i := 0; i < len(names) && err == nil; i++ {
		err = m.move(from.below(old, names[i]), to.below(made, names[i]))
	}
	if err == nil {
		err = cmp.Or(impose(), pathFailure(to.path, made.Sync()))
	}
	if err != nil {
		return err
	}
	return pathFailure(from.path, unix.Unlinkat(from.dir, from.name, unix.AT_REMOVEDIR))
}
