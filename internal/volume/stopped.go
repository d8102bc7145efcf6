package volume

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
)

// Stopped is the state of a volume that has no server. While it is open, none can start.
type Stopped struct {
	cfg     Config
	backing *mounts.Backing // nil if only the state was named
	dir     *os.File
	log     *os.File // nil if that directory is missing
}

// OpenStopped opens the state of the files in dir, also under a dead mount. state
// is where that is, if the files are not to tell; then dir may be empty.
func OpenStopped(dir, state string) (*Stopped, error) {
	if err := needRoot("reading the state of a stopped volume"); err != nil {
		return nil, err
	}
	s := &Stopped{cfg: Config{Dir: dir, State: state}}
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
	if s.cfg.Dir == "" {
		if s.cfg.State, err = filepath.Abs(s.cfg.State); err != nil || filepath.Base(s.cfg.State) != format.StateDirName {
			return err
		}
		s.cfg.Dir = filepath.Dir(s.cfg.State) // A mount may hide it.
	}
	if err = s.cfg.resolve(); err == nil {
		s.backing, err = mounts.OpenBacking(s.cfg.Dir)
	}
	if err != nil || s.cfg.State != "" {
		return err
	}
	return s.followPointer()
}

// followPointer finds a state that is elsewhere, as a start would.
func (s *Stopped) followPointer() error {
	t, err := tree.New(s.backing.Fd, s.cfg.Dir)
	if err != nil {
		return nil // No volume can run here, but a copy of a state can still be read.
	}
	defer t.Close()
	_, err = s.cfg.findState(pointersOf(s.cfg.Dir, t), "")
	return err
}

func (s *Stopped) open() (err error) {
	path := format.Quote(s.cfg.statePath())
	if s.cfg.State == "" {
		s.dir, err = openOwnDir(s.backing.Fd, format.StateDirName, 0, false)
	} else {
		s.dir, err = openOwnDir(unix.AT_FDCWD, s.cfg.State, 0, false)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return s.errNoState()
	}
	if err == nil {
		err = lock(s.fd())
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = format.Errorf(syscall.EBUSY, "a server or another check is using it; stop a server with 'lfs umount'")
	}
	if err == nil {
		if s.log, err = openOwnDir(s.fd(), logDirName, 0, false); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err != nil {
		return fmt.Errorf("state directory %s: %w", path, err)
	}
	if unix.Faccessat(s.fd(), store.FileName, unix.F_OK, 0) != nil && !hasLog(s.log) {
		return s.errNoState()
	}
	return nil
}

func (s *Stopped) errNoState() error {
	return format.Errorf(syscall.ENOENT, "no volume has its state in %s; name the directory that holds the files, or use --state",
		format.Quote(s.cfg.statePath()))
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
	return catalog, withRepairAdvice(err, &s.cfg)
}

// Logs describes the files of the log, oldest first.
func (s *Stopped) Logs(context.Context) ([]format.LogInfo, error) {
	catalog, err := s.openCatalog()
	if err != nil {
		return nil, err
	}
	defer catalog.Close()
	return describeLogs(catalog), nil
}

// LogRecords visits the records of one log, or of all if log is 0.
func (s *Stopped) LogRecords(ctx context.Context, log uint64, visit func(format.LogRecord) error) error {
	catalog, err := s.openCatalog()
	if err != nil {
		return err
	}
	defer catalog.Close()
	from, end, err := spanOf(catalog, log)
	if err != nil {
		return err
	}
	return eachRecord(ctx, catalog, from, end, visit)
}
