package journal

// The journal's directory is in the tree's own file system, so that a deleted file can be
// parked there by a link or a rename. It has a subdirectory for each segment, named by its
// number. That holds the file "data", with old bytes and xattrs, and the parked files under
// their FIDs.

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// DataName is the name of a segment's data file.
const DataName = "data"

// SegmentID numbers the segments, from 1.
type SegmentID uint32

// Path returns the path of a file of the segment, from the journal's directory.
func (id SegmentID) Path(name string) string { return id.Name() + "/" + name }

// Name returns the name of the segment's directory.
func (id SegmentID) Name() string { return strconv.FormatUint(uint64(id), 10) }

// ParkedName returns the name under which a segment holds a deleted file.
func ParkedName(fid format.FID) string { return fmt.Sprintf("%x.%x", fid.Seq, fid.OID) }

// Dir is the journal's directory. It is made when it is first needed.
type Dir struct {
	open func() (*os.File, error)
	sync bool

	opening sync.Mutex
	file    atomic.Pointer[os.File]
}

// Open opens the directory, unless it is open. It must precede all other methods but IsOpen.
func (d *Dir) Open() error {
	d.opening.Lock()
	defer d.opening.Unlock()
	if d.IsOpen() {
		return nil
	}
	file, err := d.open()
	if err == nil {
		d.file.Store(file)
	}
	return err
}

// IsOpen is false for a volume that has never had undo or a replica.
func (d *Dir) IsOpen() bool { return d.file.Load() != nil }

// FD returns the directory's descriptor.
func (d *Dir) FD() int { return int(d.file.Load().Fd()) }

// OpenData opens a segment's data file for reading.
func (d *Dir) OpenData(id SegmentID) (*os.File, error) {
	return OpenAt(d.FD(), id.Path(DataName), unix.O_RDONLY)
}

// ReadData fills b from a segment's data file.
func (d *Dir) ReadData(id SegmentID, b []byte, offset int64) error {
	data, err := d.OpenData(id)
	if err != nil {
		return err
	}
	defer data.Close()
	_, err = data.ReadAt(b, offset)
	return err
}

// ReadXattrs returns the xattrs that a piece holds.
func (d *Dir) ReadXattrs(p *Piece) (tree.Xattrs, error) {
	if p.Length == 0 {
		return nil, nil
	}
	saved := make([]byte, p.Length)
	if err := d.ReadData(p.Segment, saved, p.Saved); err != nil {
		return nil, err
	}
	return tree.DecodeXattrs(saved)
}

// NewWriter makes a segment's directory if need be, and gives it an empty data file.
func (d *Dir) NewWriter(id SegmentID) (*Writer, error) {
	err := unix.Mkdirat(d.FD(), id.Name(), 0o700)
	if err != nil && !os.IsExist(err) {
		return nil, err
	}
	w := &Writer{}
	w.dir, err = OpenAt(d.FD(), id.Name(), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	w.data, err = OpenAt(w.DirFD(), DataName, unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
	if err == nil && d.sync {
		err = errors.Join(w.dir.Sync(), d.file.Load().Sync())
	}
	if err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Writer adds to a segment's directory and data file. It is safe for concurrent use.
type Writer struct {
	dir, data *os.File
	size      atomic.Int64
}

// DirFD returns the descriptor of the segment's directory.
func (w *Writer) DirFD() int { return int(w.dir.Fd()) }

// allot sets whole blocks of the data file aside, and returns their offset.
func (w *Writer) allot(length int64) int64 {
	length = blockEnd(length)
	return w.size.Add(length) - length
}

// Put adds bytes to the data file, and returns their offset.
func (w *Writer) Put(b []byte) (int64, error) {
	offset := w.allot(int64(len(b)))
	_, err := w.data.WriteAt(b, offset)
	return offset, err
}

// PutXattrs adds xattrs to the data file. The extent is zero if there are none.
func (w *Writer) PutXattrs(xattrs tree.Xattrs) (Extent, error) {
	if len(xattrs) == 0 {
		return Extent{}, nil
	}
	b := xattrs.Append(nil)
	offset, err := w.Put(b)
	return Extent{Length: int64(len(b)), Saved: offset}, err
}

// Sync makes the data and the directory's names durable.
func (w *Writer) Sync() error { return errors.Join(w.data.Sync(), w.dir.Sync()) }

// Close closes the files. A nil Writer has none.
func (w *Writer) Close() {
	if w != nil {
		w.dir.Close()
		w.data.Close()
	}
}

// OpenAt opens a file below the journal's directory, and follows no symlink in its place.
func OpenAt(dir int, name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(dir, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, &os.PathError{Op: "open undo", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fd), name), nil
}

// EachName visits the names in a subdirectory of parent.
func EachName(parent int, name string, visit func(dir int, name string) error) error {
	dir, err := OpenAt(parent, name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	for {
		names, err := dir.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		for _, name := range names {
			if err := visit(int(dir.Fd()), name); err != nil {
				return err
			}
		}
	}
}

// RemoveAll removes a name and all below it. A name that is missing is no error.
func RemoveAll(parent int, name string) error {
	err := unix.Unlinkat(parent, name, 0)
	if err == unix.EISDIR {
		err = unix.Unlinkat(parent, name, unix.AT_REMOVEDIR)
	}
	if err == unix.ENOTEMPTY {
		if err := EachName(parent, name, RemoveAll); err != nil {
			return err
		}
		err = unix.Unlinkat(parent, name, unix.AT_REMOVEDIR)
	}
	if os.IsNotExist(err) {
		return nil
	}
	return err
}
