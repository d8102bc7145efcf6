// Package store keeps a volume's definitions: what it is, its filesets and its
// feeds. They change rarely, and each change is durable when it returns.
package store

// Each value is a CRC-32C of table, key and JSON, then the JSON: bbolt checks only
// its own meta pages.

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"iter"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/blocks"
)

// FileName is the database's name in the state directory.
const FileName = "definitions.db"

// fresh is the name under which a database is made.
const fresh = FileName + ".new"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Store is an open database of definitions.
type Store struct {
	db       *bbolt.DB
	dir      int
	changing sync.Mutex // keeps the file still for a snapshot
	owned    int64      // how much of the file is known to have its blocks; guarded by changing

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
	if _, isErrno := errors.AsType[syscall.Errno](err); err != nil && !isErrno && !errors.Is(err, bolterrors.ErrTimeout) {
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

// Update makes all that change does durable, or none of it.
func (s *Store) Update(change func(Tx) error) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	err := guard(func() error { return s.db.Update(func(tx *bbolt.Tx) error { return change(Tx{tx}) }) })
	if err != nil {
		return fmt.Errorf("write %s: %w", FileName, blocks.Explain(err))
	}
	s.keepHeadroom()
	return nil
}

// Table is a set of values of one type, by key.
type Table[Value any] string

// Key orders numbers as bbolt orders bytes.
func Key(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }

// NextID returns a number from 1 that the table has never returned before.
func (t Table[Value]) NextID(tx Tx) (uint32, error) {
	bucket, err := tx.tx.CreateBucketIfNotExists([]byte(t))
	if err != nil {
		return 0, err
	}
	floors, err := idFloor.all(tx.tx)
	if err != nil {
		return 0, err
	}
	id := slices.Max(append(floors, uint32(bucket.Sequence()))) + 1
	return id, bucket.SetSequence(uint64(id))
}

// Put adds or replaces a value. Many of them are best put in the order of their keys.
func (t Table[Value]) Put(tx Tx, key []byte, value Value) error {
	bucket, err := tx.tx.CreateBucketIfNotExists([]byte(t))
	if err != nil {
		return err
	}
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return bucket.Put(key, append(Key(checksumOf(string(t)).of(key, text)), text...))
}

// Delete removes a value, if there is one.
func (t Table[Value]) Delete(tx Tx, key []byte) error {
	if bucket := tx.tx.Bucket([]byte(t)); bucket != nil {
		return bucket.Delete(key)
	}
	return nil
}

// DeleteAll removes the values whose keys begin with prefix.
func (t Table[Value]) DeleteAll(tx Tx, prefix []byte) error {
	var keys [][]byte // Deleting under a cursor would make it skip keys.
	for key := range t.items(tx.tx, prefix) {
		keys = append(keys, bytes.Clone(key))
	}
	for _, key := range keys {
		if err := t.Delete(tx, key); err != nil {
			return err
		}
	}
	return nil
}

// All returns the values in the order of their keys.
func (t Table[Value]) All(s *Store) (values []Value, err error) {
	err = s.view(func(tx *bbolt.Tx) error {
		values, err = t.all(tx)
		return err
	})
	return values, err
}

func (t Table[Value]) all(tx *bbolt.Tx) (values []Value, err error) {
	err = t.eachText(tx, nil, func(_, text []byte) error {
		var value Value
		if err := json.Unmarshal(text, &value); err != nil {
			return err
		}
		values = append(values, value)
		return nil
	})
	return values, err
}

// EachText visits the keys that begin with prefix, in order, each with the JSON of its value.
// It is for a table that is too large for All. Both slices are valid only during the visit.
// An error from visit says that the value cannot be decoded, and is reported as damage.
func (t Table[Value]) EachText(s *Store, prefix []byte, visit func(key, text []byte) error) error {
	return s.view(func(tx *bbolt.Tx) error { return t.eachText(tx, prefix, visit) })
}

func (t Table[Value]) eachText(tx *bbolt.Tx, prefix []byte, visit func(key, text []byte) error) error {
	sum := checksumOf(string(t))
	for key, stored := range t.items(tx, prefix) {
		if !sum.matches(key, stored) || visit(key, stored[checksumSize:]) != nil {
			return damaged(fmt.Sprintf("bad value for key %x of table %s", key, t))
		}
	}
	return nil
}

// items yields the keys that begin with prefix, in order, each with its value as it is stored.
func (t Table[Value]) items(tx *bbolt.Tx, prefix []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, stored []byte) bool) {
		bucket := tx.Bucket([]byte(t))
		if bucket == nil {
			return
		}
		cursor := bucket.Cursor()
		key, stored := cursor.Seek(prefix)
		for key != nil && bytes.HasPrefix(key, prefix) && yield(key, stored) {
			key, stored = cursor.Next()
		}
	}
}

func (s *Store) view(read func(*bbolt.Tx) error) error {
	return guard(func() error { return s.db.View(read) })
}

// checksumSize is the length of the checksum that precedes the JSON of each value.
const checksumSize = 4

// checksum is the CRC-32C of a table's name, from which that of each of its values goes on.
type checksum uint32

func checksumOf(table string) checksum { return checksum(crc32.Checksum([]byte(table), castagnoli)) }

// of returns the checksum to store with a value.
func (c checksum) of(key, text []byte) uint32 {
	return crc32.Update(crc32.Update(uint32(c), castagnoli, key), castagnoli, text)
}

// matches reports whether a stored value has the right checksum.
func (c checksum) matches(key, stored []byte) bool {
	return len(stored) > checksumSize && binary.BigEndian.Uint32(stored) == c.of(key, stored[checksumSize:])
}
