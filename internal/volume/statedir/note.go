package statedir

import (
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
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

const (
	// The machine's index holds the notes that cannot be kept in the directory they are about.
	// indexVariable names the environment variable that moves it from defaultIndex.
	indexVariable = "LFS_STATE_INDEX"
	defaultIndex  = "/var/lib/lfs/.states"
	maxNote       = 64 << 10
)

// note is what one start leaves for the next, as a small JSON file.
type note interface{ pointer | backingNote }

func indexDir() string { return cmp.Or(os.Getenv(indexVariable), defaultIndex) }

// HoldsIndex reports whether the machine's index lies in a resolved directory.
func HoldsIndex(dir string) bool {
	index, err := ResolveNew(indexDir(), dir)
	return err == nil && mounts.Within(index, dir)
}

// indexPath returns the path in the index of a directory's note of one kind.
func indexPath(dir, suffix string) string {
	sum := sha256.Sum256([]byte(dir))
	return filepath.Join(indexDir(), fmt.Sprintf("%x%s", sum[:16], suffix))
}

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
	if err := json.NewDecoder(io.LimitReader(file, maxNote)).Decode(into); err != nil {
		return false, syscall.EBADMSG
	}
	return true, nil
}

// writeNote replaces a note atomically and durably.
func writeNote[N note](dir *os.File, name string, content N) error {
	text, err := json.Marshal(content)
	if err != nil {
		return err
	}
	at := int(dir.Fd())
	temporary := name + ".new"
	fd, err := unix.Openat(at, temporary, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), temporary)
	_, err = file.Write(append(text, '\n'))
	err = cmp.Or(err, file.Sync(), file.Close())
	if err == nil {
		err = unix.Renameat(at, temporary, at, name)
	}
	if err != nil {
		_ = unix.Unlinkat(at, temporary, 0) // A leftover is overwritten next time.
		return err
	}
	return dir.Sync()
}

func writeToIndex[N note](path string, content N) error {
	index := filepath.Dir(path)
	if err := os.MkdirAll(filepath.Dir(index), 0o755); err != nil {
		return err
	}
	dir, err := MakeOwn(unix.AT_FDCWD, index, 0o700)
	if err == nil {
		defer dir.Close()
		err = writeNote(dir, filepath.Base(path), content)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", format.Quote(index), err)
	}
	return nil
}

func removeFromIndex(path string) error {
	if _, err := os.Lstat(path); err != nil {
		return nil
	}
	return os.Remove(path)
}
