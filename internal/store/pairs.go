package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// PairsFileName is the name in the state directory of what Pairs keeps.
const PairsFileName = "pairs.db"

// Pair says which file here stands for one of a peer's.
type Pair struct{ Theirs, Ours format.FID }

// Pairs keeps pairs, by peer and in both directions. There can be one for each file, so
// they stay out of the definitions. All that they cost to lose is a new copy.
type Pairs struct {
	db *bbolt.DB
}

// OpenPairs opens the pairs in a directory, which the caller keeps open. It starts afresh if
// the file is damaged.
func OpenPairs(dir int) (*Pairs, error) {
	p := &Pairs{}
	open := func() (err error) {
		p.db, err = openAt(dir, PairsFileName, false)
		return err
	}
	err := guard(open)
	if errors.Is(err, syscall.EBADMSG) || isFromBolt(err) {
		if err = unix.Unlinkat(dir, PairsFileName, 0); err == nil {
			err = guard(open)
		}
	}
	if err == nil {
		err = unix.Fsync(dir)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", PairsFileName, err)
	}
	return p, nil
}

// Close closes the file.
func (p *Pairs) Close() error { return p.db.Close() }

// The buckets are named for their keys.
func byTheirs(peer uint32) []byte { return append(Key(peer), 't') }
func byOurs(peer uint32) []byte   { return append(Key(peer), 'o') }

func (p *Pairs) get(bucket []byte, key format.FID) (value format.FID) {
	_ = guard(func() error { // What cannot be read is unknown, and Update tells of the damage.
		return p.db.View(func(tx *bbolt.Tx) error {
			if b := tx.Bucket(bucket); b != nil {
				if stored := b.Get(key.Append(nil)); stored != nil {
					value = format.DecodeFID(stored)
				}
			}
			return nil
		})
	})
	return value
}

// Ours returns the file that stands for one of a peer's, or zero.
func (p *Pairs) Ours(peer uint32, theirs format.FID) format.FID { return p.get(byTheirs(peer), theirs) }

// Theirs is the reverse of Ours.
func (p *Pairs) Theirs(peer uint32, ours format.FID) format.FID { return p.get(byOurs(peer), ours) }

// Update adds pairs, and removes those of files here that are gone.
func (p *Pairs) Update(peer uint32, add []Pair, gone []format.FID) error {
	if len(add)+len(gone) == 0 {
		return nil
	}
	return p.update(func(tx *bbolt.Tx) error {
		theirs, err := tx.CreateBucketIfNotExists(byTheirs(peer))
		if err != nil {
			return err
		}
		ours, err := tx.CreateBucketIfNotExists(byOurs(peer))
		if err != nil {
			return err
		}
		var forward, backward []keyValue
		for _, pair := range add {
			theirFID := pair.Theirs.Append(nil)
			ourFID := pair.Ours.Append(nil)
			if old := theirs.Get(theirFID); old != nil {
				err = errors.Join(err, ours.Delete(old))
			}
			forward = append(forward, keyValue{key: theirFID, value: ourFID})
			backward = append(backward, keyValue{key: ourFID, value: theirFID})
		}
		for _, fid := range gone {
			if old := ours.Get(fid.Append(nil)); old != nil {
				err = errors.Join(err, theirs.Delete(old), ours.Delete(fid.Append(nil)))
			}
		}
		return errors.Join(err, putSorted(theirs, forward), putSorted(ours, backward))
	})
}

type keyValue struct{ key, value []byte }

// putSorted avoids the quadratic time that bbolt takes for many keys in no order.
func putSorted(b *bbolt.Bucket, items []keyValue) error {
	slices.SortFunc(items, func(x, y keyValue) int { return bytes.Compare(x.key, y.key) })
	for _, item := range items {
		if err := b.Put(item.key, item.value); err != nil {
			return err
		}
	}
	return nil
}

// Drop removes all the pairs of a peer.
func (p *Pairs) Drop(peer uint32) error {
	return p.update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{byTheirs(peer), byOurs(peer)} {
			if err := tx.DeleteBucket(name); err != nil && !errors.Is(err, bolterrors.ErrBucketNotFound) {
				return err
			}
		}
		return nil
	})
}

func (p *Pairs) update(change func(*bbolt.Tx) error) error {
	err := guard(func() error { return p.db.Update(change) })
	if errors.Is(err, syscall.EBADMSG) {
		return format.Errorf(syscall.EBADMSG, "%s is damaged; stop the volume and remove that file", PairsFileName)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", PairsFileName, err)
	}
	return nil
}
