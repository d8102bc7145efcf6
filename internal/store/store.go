package store

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/blocks"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// FileName is the database's name in the state directory.
const FileName = "definitions.db"

// fresh is the name under which a database is made.
const fresh = FileName + ".new"

// Store is an open database of definitions. It is safe for concurrent use.
type Store struct {
	db  *bbolt.DB
	dir int

	changing sync.Mutex // held over each change and each snapshot of the file; guards owned
	owned    int64      // how much of the file is known to have its blocks

	notices noticeQueue
}

// Open opens the database in a directory, which the caller keeps open, and unless
// readOnly makes it if need be. It refuses a damaged one.
func Open(dir int, readOnly bool) (*Store, error) {
	s := &Store{dir: dir}
	if !readOnly {
		if err := create(dir); err != nil {
			return nil, fmt.Errorf("create %s: %w", FileName, err)
		}
		stopCopyingOnWrite(dir)
	}
	if err := verify(dir); err != nil {
		return nil, err
	}
	err := guard(func() (err error) {
		s.db, err = openAt(dir, FileName, readOnly)
		return err
	})
	if isFromBolt(err) && !errors.Is(err, bolterrors.ErrTimeout) {
		return nil, damaged(err.Error())
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", FileName, err)
	}
	if !readOnly {
		s.keepHeadroom()
	}
	return s, nil
}

// isFromBolt reports whether err is bbolt's own complaint, and not that of a system call.
func isFromBolt(err error) bool {
	_, isErrno := errors.AsType[syscall.Errno](err)
	return err != nil && !isErrno
}

// create makes an empty database if there is none.
func create(dir int) error {
	if err := unix.Faccessat(dir, FileName, unix.F_OK, 0); !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return replace(dir, func(*bbolt.Tx) error { return nil })
}

// replace makes a database under another name first, so that a crash leaves no torn one.
func replace(dir int, fill func(*bbolt.Tx) error) error {
	_ = unix.Unlinkat(dir, fresh, 0) // Usually there is none.
	db, err := openAt(dir, fresh, false)
	if err != nil {
		return err
	}
	if err := errors.Join(db.Update(fill), db.Close()); err != nil {
		return err
	}
	if err := unix.Renameat(dir, fresh, dir, FileName); err != nil {
		return err
	}
	return unix.Fsync(dir)
}

func openAt(dir int, name string, readOnly bool) (*bbolt.DB, error) {
	return bbolt.Open(name, 0o600, &bbolt.Options{
		ReadOnly: readOnly, Timeout: time.Second,
		OpenFile: func(name string, flags int, mode os.FileMode) (*os.File, error) {
			fd, err := unix.Openat(dir, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, uint32(mode))
			if err == nil && name != FileName { // It is new.
				blocks.WriteInPlace(fd)
			}
			return os.NewFile(uintptr(fd), name), err
		},
	})
}

// Close stores the notices that are still in memory, and closes the database.
func (s *Store) Close() error {
	_ = s.FlushNotices() // The server's log has them too.
	s.changing.Lock()
	defer s.changing.Unlock()
	return s.db.Close()
}

func damaged(cause string) error {
	return format.Errorf(syscall.EBADMSG, "%s is damaged: %s", FileName, cause)
}

// guard turns the panics by which bbolt reports damage into errors.
func guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged(fmt.Sprint(cause))
		}
	}()
	return use()
}

// Tx is a change in the making.
type Tx struct{ tx *bbolt.Tx }

// Update makes all that change does durable, or none of it. That takes two syncs of the disk, so
// the caller must hold no lock that the volume's writers wait for.
func (s *Store) Update(change func(Tx) error) error {
	lockorder.AssertMayCommit()
	return s.UpdateForOperation(change)
}

// UpdateForOperation is Update for an operation on a file, which cannot go ahead without the change.
func (s *Store) UpdateForOperation(change func(Tx) error) error {
	lockorder.AssertOperationMayCommit()
	s.changing.Lock()
	defer s.changing.Unlock()
	err := guard(func() error { return s.db.Update(func(tx *bbolt.Tx) error { return change(Tx{tx: tx}) }) })
	if err != nil {
		return fmt.Errorf("write %s: %w", FileName, blocks.Explain(err))
	}
	s.keepHeadroom()
	return nil
}

func (s *Store) view(read func(*bbolt.Tx) error) error {
	return guard(func() error { return s.db.View(read) })
}
