package statedir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// The directories in a state.
const (
	LogDirName     = "log"
	UndoDirName    = "undo"
	MovesDirName   = "moves"
	DamagedDirName = "damaged"
)

const (
	// stateMode lets others pass through, to the link to the feed files.
	stateMode = 0o711
	// lockWait lets a server that was killed a moment ago finish dying.
	lockWait = time.Second
)

var errInUse = format.Errorf(syscall.EBUSY, "another server is using it; stop that with 'lfs umount'")

// Dir is a state directory that this process has to itself.
type Dir struct {
	Path string
	// Log is the directory of the log's files.
	Log *os.File
	dir *os.File
}

// Open makes the state directory if need be, and locks it. top is the directory with the files.
func Open(l Layout, top int) (*Dir, error) {
	d := &Dir{Path: l.StatePath()}
	err := d.open(l, top)
	if err == nil {
		return d, nil
	}
	d.Close()
	if errors.Is(err, syscall.EROFS) {
		err = fmt.Errorf("%w; keep the state elsewhere with --state", err)
	}
	return nil, fmt.Errorf("state directory %s: %w", format.Quote(d.Path), err)
}

func (d *Dir) open(l Layout, top int) (err error) {
	if l.State != "" {
		if err := os.MkdirAll(filepath.Dir(l.State), 0o755); err != nil {
			return err
		}
		d.dir, err = MakeOwn(unix.AT_FDCWD, l.State, stateMode)
	} else {
		d.dir, err = MakeOwn(top, format.StateDirName, stateMode)
	}
	if err != nil {
		return err
	}
	err = Lock(d.dir)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return errInUse
	}
	if err != nil {
		return err
	}
	d.Log, err = MakeOwn(d.FD(), LogDirName, 0o700)
	return err
}

// Inherit is Open for a directory that another program has locked in this process.
func Inherit(l Layout, locked *os.File) (*Dir, error) {
	log, err := OpenOwn(int(locked.Fd()), LogDirName)
	if err != nil {
		return nil, err
	}
	return &Dir{Path: l.StatePath(), Log: log, dir: locked}, nil
}

// FD returns a descriptor of the directory, valid until Close.
func (d *Dir) FD() int { return int(d.dir.Fd()) }

// Close lets another process have the state.
func (d *Dir) Close() {
	d.Log.Close()
	d.dir.Close()
}

// HasLog reports whether a state's log directory, which may be nil, has any files.
func HasLog(dir *os.File) bool {
	if dir == nil {
		return false
	}
	names, err := llog.ReadOnlyDirFS(dir).List()
	return err != nil || len(names) > 0 // Whoever reads on meets the error.
}

// OpenBesideFiles opens a directory that is with the files even if the state is not, as a file can
// be renamed only within its own file system.
func OpenBesideFiles(l Layout, top int, name string, create bool) (*os.File, error) {
	open := MakeOwn
	if !create {
		open = func(parent int, name string, _ uint32) (*os.File, error) { return OpenOwn(parent, name) }
	}
	reserved, err := open(top, format.StateDirName, stateMode)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", format.Quote(l.reservedPath()), err)
	}
	defer reserved.Close()
	return open(int(reserved.Fd()), name, 0o700)
}

// ClaimReserved makes and locks DIR/.lustre for a volume whose state is elsewhere.
func ClaimReserved(top int) (*os.File, error) {
	dir, err := MakeOwn(top, format.StateDirName, stateMode)
	if err != nil {
		return nil, err
	}
	if err := Lock(dir); err != nil {
		dir.Close()
		return nil, errInUse
	}
	return dir, nil
}

// Lock takes a directory for as long as it is open, or gives EWOULDBLOCK.
func Lock(dir *os.File) error {
	deadline := time.Now().Add(lockWait)
	for {
		err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err != unix.EWOULDBLOCK || time.Now().After(deadline) {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
}
