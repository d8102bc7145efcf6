// Package inspect checks a volume's state, lists its log, and repairs it.
//
// Stopped does that for a volume with no server, under the lock that a server would hold. The
// functions are what it shares with a running server, so that both find and say the same. Only
// Repair changes anything, and it first keeps a copy.
package inspect

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// Stopped is the state of a volume that has no server. While it is open, none can start.
type Stopped struct {
	layout  statedir.Layout
	backing *mounts.Backing // nil if only the state was named
	dir     *os.File
	log     *os.File // nil if that directory is missing
}

// OpenStopped opens the state of the files in dir, also under a dead mount. state
// is where that is, if the files are not to tell; then dir may be empty.
func OpenStopped(dir, state string) (*Stopped, error) {
	if err := statedir.NeedRoot("reading the state of a stopped volume"); err != nil {
		return nil, err
	}
	s := &Stopped{layout: statedir.Layout{Dir: dir, State: state}}
	err := s.locate()
	if err == nil {
		err = s.open()
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Stopped) locate() (err error) {
	l := &s.layout
	if l.Dir == "" {
		l.State, err = filepath.Abs(l.State)
		if err != nil || filepath.Base(l.State) != format.StateDirName {
			return err
		}
		l.Dir = filepath.Dir(l.State) // A mount may hide it.
	}
	if err := l.Resolve(); err != nil {
		return err
	}
	s.backing, err = mounts.OpenBacking(l.Dir)
	if err != nil || l.State != "" {
		return err
	}
	files, err := tree.New(s.backing.Fd, l.Dir)
	if err != nil {
		return nil // No volume can run here, but a copy of a state can still be read.
	}
	defer files.Close()
	l.State, err = statedir.FindStopped(*l, files)
	return err
}

func (s *Stopped) open() (err error) {
	if s.layout.State == "" {
		s.dir, err = statedir.OpenOwn(s.backing.Fd, format.StateDirName)
	} else {
		s.dir, err = statedir.OpenOwn(unix.AT_FDCWD, s.layout.State)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return s.errNoState()
	}
	if err == nil {
		err = s.lockAndOpenLog()
	}
	if err != nil {
		return fmt.Errorf("state directory %s: %w", format.Quote(s.layout.StatePath()), err)
	}
	hasDefinitions := unix.Faccessat(s.fd(), store.FileName, unix.F_OK, 0) == nil
	if !hasDefinitions && !statedir.HasLog(s.log) {
		return s.errNoState()
	}
	return nil
}

func (s *Stopped) lockAndOpenLog() error {
	err := statedir.Lock(s.dir)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return format.Errorf(syscall.EBUSY, "a server or another check is using it; stop a server with 'lfs umount'")
	}
	if err != nil {
		return err
	}
	s.log, err = statedir.OpenOwn(s.fd(), statedir.LogDirName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (s *Stopped) errNoState() error {
	return format.Errorf(syscall.ENOENT,
		"no volume has its state in %s; name the directory that holds the files, or use --state",
		format.Quote(s.layout.StatePath()))
}

func (s *Stopped) fd() int { return int(s.dir.Fd()) }

// Close lets a server start again.
func (s *Stopped) Close() error {
	if s.backing != nil {
		s.backing.Close()
	}
	s.log.Close()
	return s.dir.Close()
}

// uuid asks the log if the definitions do not tell.
func (s *Stopped) uuid(snap store.Snapshot) llog.UUID {
	if v := snap.Volume(); v.Version != 0 || s.log == nil {
		return llog.UUID(v.UUID)
	}
	uuid, _ := llog.FindUUID(llog.ReadOnlyDirFS(s.log)) // Then every header is damaged, and is reported.
	return uuid
}

func (s *Stopped) openCatalog() (*llog.Catalog, error) {
	snap, err := store.Read(s.fd())
	if err != nil {
		return nil, err
	}
	if s.log == nil {
		return nil, errLogMissing
	}
	catalog, err := llog.Open(llog.ReadOnlyDirFS(s.log), llog.Options{UUID: s.uuid(snap), ReadOnly: true})
	return catalog, WithRepairAdvice(err, s.layout.StatePath())
}

// Logs describes the files of the log, oldest first.
func (s *Stopped) Logs(context.Context) ([]format.LogInfo, error) {
	catalog, err := s.openCatalog()
	if err != nil {
		return nil, err
	}
	defer catalog.Close()
	return DescribeLogs(catalog), nil
}

// LogRecords visits the records of one log, or of all if log is 0.
func (s *Stopped) LogRecords(ctx context.Context, log uint64, visit func(format.LogRecord) error) error {
	catalog, err := s.openCatalog()
	if err != nil {
		return err
	}
	defer catalog.Close()
	from, end, err := SpanOf(catalog, log)
	if err != nil {
		return err
	}
	return EachRecord(ctx, catalog, from, end, visit)
}
