package volume

// A volume that keeps its state elsewhere leaves a pointer to it, so that no later start
// mistakes the directory for a new one. The pointer is DIR/.lustre/state.json. Where that
// cannot be written, as in a read-only directory, it is a file in the machine's index.

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	pointerName = "state.json"
	// indexVariable names the environment variable that moves the index from defaultIndex.
	indexVariable = "LFS_STATE_INDEX"
	defaultIndex  = "/var/lib/lfs/.states"
	maxPointer    = 64 << 10
)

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

// indexPath returns the path of a directory's note of one kind in the machine's index.
func indexPath(dir, suffix string) string {
	sum := sha256.Sum256([]byte(dir))
	return filepath.Join(cmp.Or(os.Getenv(indexVariable), defaultIndex), fmt.Sprintf("%x%s", sum[:16], suffix))
}

// openReserved opens DIR/.lustre, if nobody but root can have written there.
func (ps pointers) openReserved(create bool) (*os.File, error) {
	return openOwnDir(ps.top, format.StateDirName, 0o711, create)
}

// read returns nil if there is no pointer. One in the index is the later one, as it is
// removed whenever the other can be written.
func (ps pointers) read() (*pointer, error) {
	p, err := readPointer(unix.AT_FDCWD, ps.indexPath(), ps.indexPath())
	if err != nil || (p != nil && p.Root == ps.root) {
		return p, err
	}
	reserved, err := ps.openReserved(false)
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

// note is what one start leaves for the next, as a small JSON file.
type note interface{ pointer | backingNote }

// readNote gives EBADMSG for a damaged note. One that is behind a dead mount counts as missing,
// as that mount could otherwise never be replaced.
func readNote[N note](dir int, name string, into *N) (found bool, err error) {
	fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENOTCONN) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	if err := json.NewDecoder(io.LimitReader(file, maxPointer)).Decode(into); err != nil {
		return false, syscall.EBADMSG
	}
	return true, nil
}

// write stores a pointer durably, in one place or the other.
func (ps pointers) write(p pointer) error {
	reserved, localErr := ps.openReserved(true)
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

func writeToIndex[N note](path string, content N) error {
	index := filepath.Dir(path)
	if err := os.MkdirAll(filepath.Dir(index), 0o755); err != nil {
		return err
	}
	dir, err := openOwnDir(unix.AT_FDCWD, index, 0o700, true)
	if err == nil {
		defer dir.Close()
		err = writeNote(dir, filepath.Base(path), content)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", format.Quote(index), err)
	}
	return nil
}

func writeNote[N note](dir *os.File, name string, content N) error {
	text, err := json.Marshal(content)
	if err != nil {
		return err
	}
	at, temporary := int(dir.Fd()), name+".new"
	fd, err := unix.Openat(at, temporary, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), temporary)
	_, err = file.Write(append(text, '\n'))
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
		err = unix.Renameat(at, temporary, at, name)
	}
	if err != nil {
		_ = unix.Unlinkat(at, temporary, 0) // A leftover is overwritten next time.
		return err
	}
	return dir.Sync()
}

// remove is for a volume whose state is in DIR/.lustre again.
func (ps pointers) remove() error {
	reserved, err := ps.openReserved(false)
	if err != nil {
		return err
	}
	defer reserved.Close()
	if err := unix.Unlinkat(int(reserved.Fd()), pointerName, 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return removeFromIndex(ps.indexPath())
}
