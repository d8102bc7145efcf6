package llog

import (
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/blocks"
)

// FS is the directory that holds a catalog. All log I/O passes through it, so
// that tests can crash it or make it fail.
type FS interface {
	// Create makes a file, or empties the one that has the name.
	Create(name string) (File, error)
	Open(name string) (File, error)
	Remove(name string) error
	Rename(from, to string) error
	// Exchange swaps the names of two files.
	Exchange(a, b string) error
	List() ([]string, error)
	// Sync makes the directory's names durable.
	Sync() error
	// Full reports whether the disk has no room left for its users.
	Full() bool
}

// File is a file of an FS.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync makes the contents and the length durable.
	Sync() error
	Truncate(size int64) error
	// Allocate gives the file the blocks of a range that holds nothing, and lengthens it
	// to cover them.
	Allocate(offset, length int64) error
	// Punch frees a range, where the file system can.
	Punch(offset, length int64) error
	// Stat returns the length, and the space taken.
	Stat() (size, used int64, err error)
	// CopiesOnWrite reports whether even overwriting takes space. It is false for a file
	// that Create has made.
	CopiesOnWrite() bool
}

// DirFS returns the FS of an open directory, which the caller keeps open.
func DirFS(dir *os.File) FS { return dirFS{dir: dir, fd: int(dir.Fd()), access: unix.O_RDWR} }

// ReadOnlyDirFS is DirFS for a catalog that is only inspected.
func ReadOnlyDirFS(dir *os.File) FS { return dirFS{dir: dir, fd: int(dir.Fd()), access: unix.O_RDONLY} }

type dirFS struct {
	dir    *os.File
	fd     int
	access int
}

func (d dirFS) open(name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(d.fd, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: blocks.Explain(err)}
	}
	return os.NewFile(uintptr(fd), name), nil
}

func (d dirFS) file(name string, flags int) (File, error) {
	f, err := d.open(name, d.access|flags)
	if err != nil {
		return nil, err
	}
	if flags&unix.O_CREAT != 0 {
		blocks.WriteInPlace(int(f.Fd()))
	}
	return diskFile{File: f, fd: int(f.Fd())}, nil
}

func (d dirFS) Create(name string) (File, error) { return d.file(name, unix.O_CREAT|unix.O_TRUNC) }

func (d dirFS) Open(name string) (File, error) { return d.file(name, 0) }

func (d dirFS) Remove(name string) error { return unix.Unlinkat(d.fd, name, 0) }

func (d dirFS) Rename(from, to string) error { return unix.Renameat(d.fd, from, d.fd, to) }

func (d dirFS) Exchange(a, b string) error {
	return unix.Renameat2(d.fd, a, d.fd, b, unix.RENAME_EXCHANGE)
}

func (d dirFS) List() ([]string, error) {
	dir, err := d.open(".", unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(-1)
}

func (d dirFS) Sync() error { return blocks.Explain(d.dir.Sync()) }

func (d dirFS) Full() bool { return blocks.DiskFull(d.fd) }

type diskFile struct {
	*os.File
	fd int
}

// WriteAt counts what a write has stored before it fails, which os.File does not always do.
func (f diskFile) WriteAt(b []byte, offset int64) (written int, err error) {
	for written < len(b) {
		n, err := unix.Pwrite(f.fd, b[written:], offset+int64(written))
		if err != nil && err != unix.EINTR {
			return written, blocks.Explain(err)
		}
		written += max(n, 0)
	}
	return written, nil
}

func (f diskFile) Sync() error { return blocks.Explain(unix.Fdatasync(f.fd)) }

func (f diskFile) Truncate(size int64) error { return blocks.Explain(f.File.Truncate(size)) }

func (f diskFile) Allocate(offset, length int64) error { return blocks.Allocate(f.fd, offset, length) }

func (f diskFile) Punch(offset, length int64) error { return blocks.Punch(f.fd, offset, length) }

func (f diskFile) CopiesOnWrite() bool { return blocks.CopiesOnWrite(f.fd) }

func (f diskFile) Stat() (size, used int64, err error) {
	var st unix.Stat_t
	err = unix.Fstat(f.fd, &st)
	return st.Size, st.Blocks * 512, err
}

// withFile opens a file for the length of one call.
func withFile(fsys FS, name string, use func(File) error) error {
	f, err := fsys.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	return use(f)
}

// writeFile makes a file with durable contents; its name still needs FS.Sync.
func writeFile(fsys FS, name string, data []byte) error {
	f, err := fsys.Create(name)
	if err != nil {
		return err
	}
	defer f.Close()
	return writeSynced(f, data, 0)
}

func writeAt(f File, b []byte, offset int64) error {
	_, err := f.WriteAt(b, offset)
	return err
}

func writeSynced(f File, data []byte, offset int64) error {
	if err := writeAt(f, data, offset); err != nil {
		return err
	}
	return f.Sync()
}

// ReplaceFile gives a name new contents, atomically and durably.
func ReplaceFile(fsys FS, name string, data []byte) error {
	if err := writeFile(fsys, name+newSuffix, data); err != nil {
		return err
	}
	if err := fsys.Rename(name+newSuffix, name); err != nil {
		return err
	}
	return fsys.Sync()
}

// ReadFile returns a file's contents.
func ReadFile(fsys FS, name string) (data []byte, err error) {
	err = withFile(fsys, name, func(f File) error {
		size, _, err := f.Stat()
		if err != nil {
			return err
		}
		data = make([]byte, size)
		return readFull(f, name, data, 0)
	})
	return data, err
}
