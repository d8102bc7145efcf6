package statedir

// A volume that keeps its state elsewhere leaves a pointer to it, so that no later start
// mistakes the directory for a new one. The pointer is DIR/.lustre/state.json. Where that
// cannot be written, as in a read-only directory, it is a file in the machine's index.

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

const pointerName = "state.json"

// pointer says where a volume's state is.
type pointer struct {
	// State is the state's path, and Files that of the directory with the files. They are
	// bytes, as a path need not be UTF-8.
	State []byte `json:"state"`
	Files []byte `json:"files"`
	// UUID is the volume's. By it, a state is known again after it was moved.
	UUID store.UUID `json:"uuid"`
	// Root is the FID of the top directory. It tells the directory from a later one with its
	// path, for which an entry in the index does not count.
	Root format.FID `json:"root"`
	// Volatile says that the state is on tmpfs, and so is not meant to outlast a reboot.
	Volatile bool `json:"volatile,omitempty"`

	// path is where the pointer was found.
	path string
}

func (p *pointer) says(other pointer) bool {
	samePlace := bytes.Equal(p.State, other.State) && bytes.Equal(p.Files, other.Files) && p.Volatile == other.Volatile
	return samePlace && p.UUID == other.UUID && p.Root == other.Root
}

// pointers are the two places for the pointer of one directory.
type pointers struct {
	files string // the directory's path
	top   int
	root  format.FID
}

func pointersOf(files string, t *tree.Tree) pointers {
	return pointers{files: files, top: t.FD(), root: t.Root}
}

func (ps pointers) localPath() string {
	return filepath.Join(ps.files, format.StateDirName, pointerName)
}

func (ps pointers) indexPath() string { return indexPath(ps.files, ".json") }

// openReserved opens DIR/.lustre, if nobody but root can have written there.
func (ps pointers) openReserved() (*os.File, error) { return OpenOwn(ps.top, format.StateDirName) }

// opener returns how to open the place that a Layout's State stands for.
func (ps pointers) opener(state string) opener {
	if state == "" {
		return ps.openReserved
	}
	return func() (*os.File, error) { return openDir(state) }
}

// read returns nil if there is no pointer. One in the index is the later one, as it is
// removed whenever the other can be written.
func (ps pointers) read() (*pointer, error) {
	p, err := readPointer(unix.AT_FDCWD, ps.indexPath(), ps.indexPath())
	if err != nil || (p != nil && p.Root == ps.root) {
		return p, err
	}
	reserved, err := ps.openReserved()
	if err != nil {
		return nil, nil // Whoever needs the directory reports that.
	}
	defer reserved.Close()
	return readPointer(int(reserved.Fd()), pointerName, ps.localPath())
}

func readPointer(dir int, name, path string) (*pointer, error) {
	p := &pointer{path: path}
	found, err := readNote(dir, name, p)
	if errors.Is(err, syscall.EBADMSG) || (found && !filepath.IsAbs(string(p.State))) {
		return nil, format.Errorf(syscall.EBADMSG,
			"%s, which says where the volume's state is, is damaged; remove it, and give --state", format.Quote(path))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", format.Quote(path), err)
	}
	if !found {
		return nil, nil
	}
	return p, nil
}

// remember leaves a pointer to a state, which is open as fd. For "" it removes the pointer.
func (ps pointers) remember(state string, fd int, uuid store.UUID) error {
	now := pointer{State: []byte(state), Files: []byte(ps.files), UUID: uuid, Root: ps.root}
	var fs unix.Statfs_t
	now.Volatile = unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
	last, err := ps.read()
	if err != nil {
		return err
	}
	if state == "" && last != nil {
		return ps.remove()
	}
	if state != "" && (last == nil || !last.says(now)) {
		return ps.write(now)
	}
	return nil
}

// write stores a pointer durably, in one place or the other.
func (ps pointers) write(p pointer) error {
	reserved, localErr := MakeOwn(ps.top, format.StateDirName, stateMode)
	if localErr == nil {
		defer reserved.Close()
		localErr = writeNote(reserved, pointerName, p)
	}
	if localErr == nil {
		return removeFromIndex(ps.indexPath())
	}
	if err := writeToIndex(ps.indexPath(), p); err != nil {
		return fmt.Errorf("%s: %w, and %w", format.Quote(ps.localPath()), localErr, err)
	}
	return nil
}

// remove is for a volume whose state is in DIR/.lustre again.
func (ps pointers) remove() error {
	reserved, err := ps.openReserved()
	if err != nil {
		return err
	}
	defer reserved.Close()
	if err := unix.Unlinkat(int(reserved.Fd()), pointerName, 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return removeFromIndex(ps.indexPath())
}
