package move

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

const (
	// overdue is how long a staged file waits before the volume's status tells of it.
	overdue = format.Time(time.Minute)
	// maxOverdueShown is how many staged files the status looks at.
	maxOverdueShown = 100
	// maxCalledOff is how many moves are remembered as called off.
	maxCalledOff = 1024
)

// stagingDir holds the copies of files that are being moved here, where users cannot see them.
type stagingDir struct {
	tree *tree.Tree
	open func(create bool) (*os.File, error)

	mu sync.Mutex // guards calledOff
	// calledOff are the latest such moves. The word may overtake the call that stages the file.
	calledOff []format.Cookie
}

func stagedName(cookie format.Cookie) string { return fmt.Sprint(uint64(cookie)) }

// stat returns the staged file of a move, or ENOENT. dir is the open staging directory.
func (s *stagingDir) stat(dir *os.File, cookie format.Cookie) (tree.File, error) {
	return s.tree.StatAt(int(dir.Fd()), stagedName(cookie))
}

// write stores a part of a file. With the last part the copy is durable.
func (s *stagingDir) write(req *rpc.StageRequest) error {
	dir, err := s.open(true)
	if err != nil {
		return err
	}
	defer dir.Close()
	var spec restore.Spec
	if req.GetFirst() || req.GetLast() {
		spec, err = wire.SpecOf(req.GetFile())
		if err != nil {
			return err
		}
	}
	cookie := format.Cookie(req.GetCookie())
	var file *os.File
	if req.GetFirst() {
		file, err = spec.Make(int(dir.Fd()), stagedName(cookie))
	} else {
		file, err = openStaged(dir, cookie)
	}
	if err != nil {
		return err
	}
	defer file.Close()
	if s.wasCalledOff(cookie) {
		return cmp.Or(removeStaged(dir, cookie), error(syscall.ECANCELED))
	}
	for _, chunk := range req.GetChunks() {
		if _, err := file.WriteAt(chunk.GetData(), chunk.GetOffset()); err != nil {
			return err
		}
	}
	if !req.GetLast() {
		return nil
	}
	return s.complete(dir, file, &spec)
}

// openStaged opens a copy for its next part. Only a regular file comes in parts.
func openStaged(dir *os.File, cookie format.Cookie) (*os.File, error) {
	name := stagedName(cookie)
	fd, err := unix.Openat(int(dir.Fd()), name, unix.O_WRONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// complete gives a copy its attributes, and makes it durable.
func (s *stagingDir) complete(dir, file *os.File, spec *restore.Spec) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &st); err != nil {
		return err
	}
	if err := spec.Impose(int(file.Fd()), &st, false); err != nil {
		return err
	}
	if spec.Kind() != unix.S_IFREG { // It cannot be opened for a sync of its own.
		return s.tree.Sync()
	}
	return errors.Join(file.Sync(), dir.Sync())
}

func removeStaged(dir *os.File, cookie format.Cookie) error {
	if err := unix.Unlinkat(int(dir.Fd()), stagedName(cookie), 0); err != nil && err != unix.ENOENT {
		return err
	}
	return dir.Sync()
}

// callOff removes a move's copy, and any part of it that comes later.
func (s *stagingDir) callOff(dir *os.File, cookie format.Cookie) error {
	s.mu.Lock()
	s.calledOff = append(s.calledOff[max(len(s.calledOff)-maxCalledOff, 0):], cookie)
	s.mu.Unlock()
	return removeStaged(dir, cookie)
}

func (s *stagingDir) wasCalledOff(cookie format.Cookie) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.calledOff, cookie)
}

// problems names the staged files whose originators have gone quiet.
func (s *stagingDir) problems() (problems []string) {
	dir, err := s.open(false)
	if err != nil { // Nothing was ever moved here.
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(maxOverdueShown) // An empty directory gives an error too.
	for _, name := range names {
		f, err := s.tree.StatAt(int(dir.Fd()), name)
		if err == nil && format.Now()-f.Changed() > overdue {
			problems = append(problems, fmt.Sprintf(
				"a file that was being moved here waits as %s/moves/%s for its volume to run again",
				format.StateDirName, format.Quote(name)))
		}
	}
	return problems
}
