package daemon

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	logName    = "server.log"
	maxLogSize = 1 << 20
)

// logFile is stderr, kept in a file so that a panic lands there too. When the file
// is full it takes the place of the one before.
type logFile struct {
	mu   sync.Mutex
	dir  int // -1 once closed
	size int64
}

func (l *logFile) open() error {
	fd, err := unix.Openat(l.dir, logName, unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	l.size, _ = unix.Seek(fd, 0, unix.SEEK_END)
	return unix.Dup3(fd, unix.Stderr, 0)
}

func (l *logFile) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.size += int64(len(line)); l.size > maxLogSize && l.dir >= 0 {
		if unix.Renameat(l.dir, logName, l.dir, logName+".1") != nil || l.open() != nil {
			l.size = 0
			_ = unix.Ftruncate(unix.Stderr, 0) // Bounded matters more than complete.
		}
	}
	return os.Stderr.Write(line)
}

// close lets go of the file, so that its file system can be unmounted.
func (l *logFile) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dir = -1
	_ = unix.Dup3(unix.Stdin, unix.Stderr, 0) // The child's is /dev/null.
}
