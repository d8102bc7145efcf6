package store

// Each value is a CRC-32C of table, key and JSON, then the JSON: bbolt checks only
// its own meta pages.

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"iter"
	"slices"

	"go.etcd.io/bbolt"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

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
	used, err := usedIDs.all(tx.tx)
	if err != nil {
		return 0, err
	}
	id := slices.Max(append(used, uint32(bucket.Sequence()))) + 1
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
