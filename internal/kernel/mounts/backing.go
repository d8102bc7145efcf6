package mounts

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
)

// Backing is a directory seen through a mount of its own. That mount is
// attached nowhere and has nothing mounted in it, now or later, so no lookup
// from it can come back to our server.
type Backing struct {
	// Fd is the directory, open for reading.
	Fd int
	// Flags are those of the real mount that holds the directory.
	Flags Flags
	// Instance tells whether that mount is the one that an earlier run had.
	Instance Instance

	tree int // keeps the mount in being
}

// OpenBacking opens dir, or what lies under our dead mounts on dir. It refuses
// a directory that another llfeed mount provides.
func OpenBacking(dir string) (*Backing, error) {
	table, err := ReadTable()
	if err != nil {
		return nil, err
	}
	if state, _ := table.inspect(dir); state == Alive {
		return nil, alreadyServed(dir)
	}
	entered := table.walk(dir)
	covers := table.stacked(dir)
	if i := len(entered) - covers - 1; i >= 0 && entered[i].Ours() {
		return nil, format.Errorf(unix.EBUSY, "%s is inside the llfeed mount %s; choose a directory outside it",
			format.Quote(dir), format.Quote(entered[i].Point))
	}

	b := &Backing{Fd: -1}
	if covers == 0 && kernel.Has(kernel.MountSetattr) {
		b.tree, err = clonePrivate(dir)
	} else {
		b.tree, err = cloneInOwnNamespace(dir)
	}
	if err != nil {
		return nil, err
	}
	if err := b.open(); err != nil {
		b.Close()
		return nil, failure("open", dir, err)
	}
	b.Instance = instanceUnder(dir, covers, b.Fd)
	return b, nil
}

// InheritBacking opens a directory through the mount that another program has made of it.
// Files that were opened there can be linked and renamed only within that mount.
func InheritBacking(tree int, instance Instance) (*Backing, error) {
	b := &Backing{Fd: -1, Instance: instance, tree: tree}
	return b, b.open()
}

// TreeFd returns the descriptor of the mount, for InheritBacking.
func (b *Backing) TreeFd() int { return b.tree }

func (b *Backing) open() (err error) {
	if b.Fd, err = unix.Openat(b.tree, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return err
	}
	var stat unix.Statfs_t
	if err := unix.Fstatfs(b.Fd, &stat); err != nil {
		return err
	}
	b.Flags = flagsOf(stat.Flags)
	return nil
}

// Close closes Fd and lets go of the mount.
func (b *Backing) Close() {
	for _, fd := range []*int{&b.Fd, &b.tree} {
		if *fd >= 0 {
			_ = unix.Close(*fd)
			*fd = -1
		}
	}
}

func cloneTree(dir string) (int, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if errors.Is(err, unix.EINVAL) {
		return -1, format.Errorf(unix.EINVAL,
			"cannot use %s: its mount is unbindable or locked; see mount --make-private", format.Quote(dir))
	}
	if err != nil {
		return -1, failure("open", dir, err)
	}
	return fd, nil
}

// clonePrivate is cloneTree for a mount that may be shared, whose clone would receive
// what is mounted on the original.
func clonePrivate(dir string) (int, error) {
	fd, err := cloneTree(dir)
	if err != nil {
		return -1, err
	}
	if err := unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Propagation: unix.MS_PRIVATE}); err != nil {
		unix.Close(fd)
		return -1, failure("open", dir, err)
	}
	return fd, nil
}

// cloneInOwnNamespace works in a copy of the namespace that only one short-lived thread
// sees. Every mount is private there, and so is its clone, and our dead mounts on dir
// can be removed. Going by way of the parent directory would miss a file system that is
// mounted on dir itself.
func cloneInOwnNamespace(dir string) (fd int, err error) {
	done := make(chan struct{})
	kernel.GoOnOwnThread(func() {
		defer close(done)
		if err = uncover(dir); err == nil {
			fd, err = cloneTree(dir)
		}
	})
	<-done
	return fd, err
}

// uncover moves the thread to a namespace of its own, and removes our mounts from dir there.
func uncover(dir string) error {
	if err := leaveNamespace(); err != nil {
		return failure("make a mount namespace to open", dir, err)
	}
	// They are counted here, where nobody else can remove one meanwhile.
	table, err := ReadTable()
	if err != nil {
		return err
	}
	for range table.stacked(dir) {
		if err := detach(dir); err != nil {
			return err
		}
	}
	return nil
}

func leaveNamespace() error {
	MarkPassingThread()
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	// Otherwise an unmount here would propagate to the original.
	return unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
}
