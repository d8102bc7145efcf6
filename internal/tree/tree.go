// Package tree is the directory that holds a volume's files: their FIDs, their
// names and their durability. It works from handles and single path components,
// so no user can redirect it with a symlink.
//
// It remembers nothing that it trusts: a name from the kernel's cache or from the hints is
// verified before it is returned. It records nothing either, and takes no lock that has a rank.
package tree

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Tree is a volume's backing directory. It is safe for concurrent use.
type Tree struct {
	// Dir is the path under which users see the tree, and entries report it.
	Dir string
	// Root is the FID of the top directory.
	Root format.FID
	// Hints remembers names of files. It keeps nothing until it is opened.
	Hints Hints
	// Parked, if set, reports whether a file is deleted though undo still holds a name
	// of it. It must be set before the tree is shared.
	Parked func(format.FID) bool

	fd      int
	handles handles
	syncing syncing
	hinted  atomic.Bool // a scan has left hints for every file
}

// New opens the tree below a descriptor, which stays the caller's. That should be
// the top of a mount with nothing mounted below, so that no walk leaves the tree.
func New(top int, dir string) (*Tree, error) {
	fd, err := unix.Openat(top, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", format.Quote(dir), err)
	}
	t := &Tree{Dir: dir, fd: fd}
	if t.handles, err = handlesOf(fd); err == nil {
		t.Root, err = t.FIDOf(fd)
	}
	if err == nil {
		_, err = t.Stat(t.Root) // A container may allow mounts and still forbid handles.
	}
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("%s: %w", format.Quote(dir), err)
	}
	t.syncing = syncingOf(fd, t.handles.magic)
	return t, nil
}

// Close releases the tree and its hints.
func (t *Tree) Close() error { return errors.Join(t.Hints.close(), unix.Close(t.fd)) }

// FD returns a descriptor of the top directory, valid until Close.
func (t *Tree) FD() int { return t.fd }

// Join returns the path of a name in a directory.
func Join(dir, name string) string {
	if dir == "/" {
		return dir + name
	}
	return dir + "/" + name
}

// Base returns the last component of a path.
func Base(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

// Rel returns a clean, absolute path relative to the tree, whose top is "". It
// reports false for a path outside.
func (t *Tree) Rel(path string) (string, bool) {
	if path == t.Dir {
		return "", true
	}
	return strings.CutPrefix(path, Join(t.Dir, ""))
}

// Abs is the reverse of Rel.
func (t *Tree) Abs(rel string) string {
	if rel == "" {
		return t.Dir
	}
	return Join(t.Dir, rel)
}

// Reserved reports whether a name belongs to the server and not to users.
func (t *Tree) Reserved(dir format.FID, name string) bool {
	return name == format.StateDirName && dir == t.Root
}

// IsGone reports whether err says that a file or a name no longer exists.
func IsGone(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) || errors.Is(err, syscall.ENOTDIR)
}

// FDPath returns the name through which calls that take no descriptor reach the
// file that fd is open on. They do not follow that file if it is a symlink.
func FDPath(fd int) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }
