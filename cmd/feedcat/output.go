package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// maxTornLine bounds the search for the start of an unfinished line: the longest
// entry, fully escaped, or the zeros that a power failure can leave of one write.
const maxTornLine = 2 * fileWriteSize

// outputFile appends whole lines to a file, and has them on disk when Write returns.
type outputFile struct {
	path string

	mu   sync.Mutex // guards file, which a signal can replace, and is held throughout a write
	file *os.File
}

func openOutput(path string) (*outputFile, error) {
	o := &outputFile{path: path}
	return o, o.describe(o.open())
}

// describe puts the file's name into a system error.
func (o *outputFile) describe(err error) error {
	if _, described := errors.AsType[*format.Error](err); described || err == nil {
		return err
	}
	errno := format.ErrnoOf(err)
	return format.Errorf(errno, "%s: %v", format.Quote(o.path), errno)
}

func (o *outputFile) open() error {
	// Opening a device or a FIFO can block, or have an effect of its own.
	if info, err := os.Stat(o.path); err == nil && !info.Mode().IsRegular() {
		return format.Errorf(syscall.EINVAL, "%s is not a regular file, which --output needs", format.Quote(o.path))
	}
	file, err := os.OpenFile(o.path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	if err := syncName(o.path); err != nil {
		file.Close()
		return err
	}
	if o.file != nil {
		o.file.Close()
	}
	o.file = file
	return nil
}

// syncName makes a new file's name durable, without which its lines are not.
func syncName(path string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// reopenOn reopens the file at each signal. If that fails it ends the context that
// it returns, because the old file may be about to be deleted.
func (o *outputFile) reopenOn(ctx context.Context, signals <-chan os.Signal) context.Context {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-signals:
			}
			o.mu.Lock()
			if err := o.open(); err != nil {
				cancel(o.describe(err))
			}
			o.mu.Unlock()
		}
	}()
	return ctx
}

// close leaves the file to a write that hangs, as the process is about to end.
func (o *outputFile) close() {
	if o.mu.TryLock() {
		defer o.mu.Unlock()
		o.file.Close()
	}
}

func (o *outputFile) Write(lines []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	var st unix.Stat_t
	err := unix.Fstat(int(o.file.Fd()), &st)
	if err == nil && st.Nlink == 0 { // Nobody could ever read these lines.
		err = o.open()
	}
	if err == nil {
		err = o.append(lines)
	}
	if err != nil {
		return 0, o.describe(err)
	}
	return len(lines), nil
}

// append holds the file's lock, so that several feedcats can share it and none takes
// another's write for a torn one.
func (o *outputFile) append(lines []byte) error {
	fd := int(o.file.Fd())
	if err := unix.Flock(fd, unix.LOCK_EX); err != nil {
		return err
	}
	defer func() { _ = unix.Flock(fd, unix.LOCK_UN) }() // Closing unlocks too.
	if err := o.endLastLine(); err != nil {
		return err
	}
	if _, err := o.file.Write(lines); err != nil {
		return cmp.Or(err, o.endLastLine())
	}
	return unix.Fdatasync(fd)
}

// endLastLine removes a line that a feedcat left unfinished. Its entry was not
// acknowledged, and comes again. Other text is kept, and gets its newline.
func (o *outputFile) endLastLine() error {
	info, err := o.file.Stat()
	if err != nil || info.Size() == 0 {
		return err
	}
	size := info.Size()
	tail := make([]byte, 1)
	if _, err := o.file.ReadAt(tail, size-1); err != nil || tail[0] == '\n' {
		return err
	}
	tail = make([]byte, min(size, maxTornLine))
	if _, err := o.file.ReadAt(tail, size-int64(len(tail))); err != nil {
		return err
	}
	torn := tail[bytes.LastIndexByte(tail, '\n')+1:]
	if len(torn) < maxTornLine && startsEntry(bytes.Trim(torn, "\x00")) {
		return o.file.Truncate(size - int64(len(torn)))
	}
	_, err = o.file.WriteString("\n")
	return err
}

// startsEntry reports whether text could be the beginning of an entry's line, in either form.
func startsEntry(text []byte) bool {
	starts := func(start string) bool { return bytes.HasPrefix([]byte(start), text[:min(len(text), len(start))]) }
	return starts(`{"seq":`) || starts("logid=")
}
