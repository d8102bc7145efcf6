package statedir

// A mount with --backing leaves nothing in its mount point, which must stay removable. So
// the machine's index has a note for that directory, by which a start without the flag is
// refused and does not serve the bare mount point as an empty volume.

import (
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// backingNote says which files were last mounted on a directory.
type backingNote struct {
	// Dir is the mount point, and Backing the directory with the files. They are bytes, as a
	// path need not be UTF-8.
	Dir     []byte `json:"dir"`
	Backing []byte `json:"backing"`
	// Root is the FID of the bare mount point. The note does not count for a later directory
	// that has its path.
	Root format.FID `json:"root"`
}

// mountPoint is a directory that may have a backingNote.
type mountPoint struct {
	dir string
	// root is zero if the directory could not be a volume by itself, and so needs no note.
	root format.FID
}

// bareMountPoint identifies a directory that is not served, also under a dead mount.
func bareMountPoint(dir string) mountPoint {
	m := mountPoint{dir: dir}
	_ = withTree(dir, func(t *tree.Tree) error { // A directory that cannot be opened so keeps a zero root.
		m.root = t.Root
		return nil
	})
	return m
}

func (m mountPoint) notePath() string { return indexPath(m.dir, ".backing.json") }

// lastBacking returns the --backing that the directory last had, or "" if it had none.
func (m mountPoint) lastBacking() (string, error) {
	var note backingNote
	found, err := readNote(unix.AT_FDCWD, m.notePath(), &note)
	if err != nil {
		return "", fmt.Errorf("%s, which says what was last mounted on %s: %w; remove it",
			format.Quote(m.notePath()), format.Quote(m.dir), err)
	}
	if !found || note.Root != m.root {
		return "", nil
	}
	return string(note.Backing), nil
}

// remember notes the directory's --backing, or that it has none.
func (m mountPoint) remember(backing string) error {
	if backing == "" {
		return removeFromIndex(m.notePath())
	}
	last, _ := m.lastBacking() // A damaged note is replaced.
	if last == backing || m.root.IsZero() {
		return nil
	}
	return writeToIndex(m.notePath(), backingNote{Dir: []byte(m.dir), Backing: []byte(backing), Root: m.root})
}

func (m mountPoint) errForgotten(backing string) error {
	return format.Errorf(syscall.ENOENT, "%s was last mounted with --backing %s, which has its files and feeds; "+
		"give that again; to start afresh, remove %s", format.Quote(m.dir), format.Quote(backing), format.Quote(m.notePath()))
}
