package daemon

import (
	"log/slog"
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
	// mu guards the rest, and is held over each write.
	mu   sync.Mutex
	dir  int // -1 unless the file is open
	size int64
	// While waiting for the file, what is written is kept in early.
	waiting bool
	early   []byte
}

// attach opens the file in dir, and writes what has waited for it.
func (l *logFile) attach(dir int) {
	l.mu.Lock()
	l.dir = dir
	l.waiting = false
	err := l.open()
	early := l.early
	l.early = nil
	l.mu.Unlock()
	if err != nil { // A full disk is no reason not to serve.
		slog.Warn("the server's messages will be lost", "error", err)
		l.close()
		return
	}
	_, _ = l.Write(early) // There is nowhere else to complain.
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
	if l.waiting {
		if len(l.early) < maxLogSize/2 {
			l.early = append(l.early, line...)
		}
		return len(line), nil
	}
	l.size += int64(len(line))
	if l.size > maxLogSize && l.dir >= 0 {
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
