package volume

// The state directory holds:
//
//	definitions.db  the volume, its filesets and its feeds
//	log/            the catalog, the plain logs, the reserve and the run file
//	hints.db        names of files, for fid2path; it may be removed
//	pairs.db        which files here stand for which of a peer's
//	server.log      the messages of a server in the background
//	undo/           parked files and old data; it stays in DIR/.lustre even with --state
//	moves/          files on their way from another volume; it stays there too
//	damaged/        copies of what a repair has changed
//	feed            a symlink to the feed files, while the volume is watched
//	state.json      in DIR/.lustre, where the state is if it is elsewhere

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

const (
	logDirName = "log"
	// lockWait lets a server that was killed a moment ago finish dying.
	lockWait = time.Second
)

// state is a state directory that this process has to itself.
type state struct {
	path string
	dir  *os.File
	fd   int
	log  *os.File
}

// openState opens the state of the files below the descriptor top.
func openState(cfg *Config, top int, create bool) (_ *state, err error) {
	s := &state{path: cfg.statePath()}
	parent, name := top, format.StateDirName
	if cfg.State != "" {
		if parent, name = unix.AT_FDCWD, cfg.State; create {
			err = os.MkdirAll(filepath.Dir(name), 0o755)
		}
	}
	if err == nil {
		// Others may pass through, to the link to the feed files.
		s.dir, err = openOwnDir(parent, name, 0o711, create)
	}
	if err == nil {
		s.fd = int(s.dir.Fd())
		if err = lock(s.fd); errors.Is(err, syscall.EWOULDBLOCK) {
			err = format.Errorf(syscall.EBUSY, "another server is using it; stop that with 'lfs umount'")
		}
	}
	if err == nil {
		s.log, err = openOwnDir(s.fd, logDirName, 0o700, create)
	}
	if errors.Is(err, syscall.EROFS) {
		err = fmt.Errorf("%w; keep the state elsewhere with --state", err)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("state directory %s: %w", format.Quote(s.path), err)
	}
	return s, nil
}

func (s *state) close() {
	s.log.Close()
	s.dir.Close()
}

// openOwnDir opens a directory that only root can have put things into.
func openOwnDir(parent int, name string, mode uint32, create bool) (*os.File, error) {
	made := false
	if create {
		err := unix.Mkdirat(parent, name, 0o700)
		if made = err == nil; !made && !errors.Is(err, syscall.EEXIST) {
			return nil, err
		}
	}
	fd, err := unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP) {
		return nil, format.Errorf(syscall.EPERM, "it must be a directory that belongs to root; move it away")
	}
	if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	switch err = unix.Fstat(fd, &st); {
	case err != nil:
	case st.Uid != 0 || st.Mode&0o022 != 0:
		err = format.Errorf(syscall.EPERM, "it must belong to root, and be writable by nobody else")
	case made:
		err = settleNewDir(fd, mode)
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// settleNewDir drops what a directory has inherited, and makes its name durable.
func settleNewDir(fd int, mode uint32) error {
	for _, acl := range []string{"system.posix_acl_default", "system.posix_acl_access"} {
		_ = unix.Fremovexattr(fd, acl) // Usually there is none.
	}
	if err := errors.Join(unix.Fchown(fd, 0, 0), unix.Fchmod(fd, mode)); err != nil {
		return err
	}
	parent, err := unix.Openat(fd, "..", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(parent)
	return errors.Join(unix.Fsync(fd), unix.Fsync(parent))
}

// lock takes a directory for as long as fd is open, or gives EWOULDBLOCK.
func lock(fd int) error {
	for deadline := time.Now().Add(lockWait); ; time.Sleep(10 * time.Millisecond) {
		if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); err != unix.EWOULDBLOCK || time.Now().After(deadline) {
			return err
		}
	}
}

// mountsOf identifies the mounts of the files and of the state until the next boot.
// It is empty if the kernel cannot tell them from later ones.
func mountsOf(cfg *Config, backing *mounts.Backing, s *state) string {
	files, log := backing.Instance, backing.Instance
	if cfg.State != "" {
		log = mounts.InstanceOf(s.fd)
	}
	if files == "" || log == "" {
		return ""
	}
	return fmt.Sprintf("%s,%s", files, log)
}
