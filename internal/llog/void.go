package llog

import (
	"fmt"
	"slices"
)

// void is the head of the padding that is to replace a record.
type void struct {
	log    *plain
	offset int64
	head   []byte
}

// voids are those that have yet to be written.
type voids []void

// Void durably turns records into padding, in any log. Unlike a cancelled
// record, a voided one is never read again. Records that are gone are ignored.
// On a full disk the change may be held, and is then durable with the next Sync.
func (c *Catalog) Void(records []Record) error {
	found, err := c.findVoids(records)
	if err != nil || len(found) == 0 {
		return err
	}
	c.patcher.mu.Lock()
	defer c.patcher.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.patcher.voidings.Add(1)
	for _, v := range found {
		v.log.patches++
		v.log.stored = 0
		overlay(v.log.unsynced, v.log.header.synced.size, v.head, v.offset)
	}
	if c.Holding() {
		// Those among the unsynced records will be written with them.
		found = slices.DeleteFunc(found, func(v void) bool { return v.offset >= v.log.header.synced.size })
		c.heldVoids = append(c.heldVoids, found...)
		return nil
	}
	c.heldVoids = found
	if err := c.heldVoids.flush(c.fs); err != nil {
		_ = c.holdOrFail(err) // A full disk leaves them held, and any other error sets c.failed.
		if !IsFull(err) {
			return c.failed
		}
	}
	return nil
}

// findVoids returns the padding for those of the records that are still there.
func (c *Catalog) findVoids(records []Record) (found voids, err error) {
	stored := make([]byte, headSize)
	for _, r := range records {
		id := r.Address.Log()
		p, _, err := c.toPatch(id)
		if err != nil {
			return nil, err
		}
		if p == nil || r.Type.isFiller() {
			continue
		}
		if err := c.readAt(p, id.FileName(), stored, r.Offset); err != nil {
			return nil, c.Fail(fmt.Errorf("void records of log %s: %w", id.FileName(), err))
		}
		// Longer padding may begin here by now, and its head must stay.
		if decodeHead(stored) == (head{size: r.Size, index: r.Address.Index(), typ: r.Type}) {
			padding := fillerHead(id, TypePadding, r.Size, r.Address.Index())
			found = append(found, void{log: p, offset: r.Offset, head: padding})
		}
	}
	return found, nil
}

// flush writes and syncs the voids a log at a time, and keeps those for which that fails.
func (vs *voids) flush(fsys FS) error {
	for len(*vs) > 0 {
		p := (*vs)[0].log
		ofThisLog := func(v void) bool { return v.log == p }
		err := withFile(fsys, p.header.id.FileName(), func(f File) error {
			for _, v := range *vs {
				if !ofThisLog(v) {
					continue
				}
				if err := writeAt(f, v.head, v.offset); err != nil {
					return err
				}
			}
			return f.Sync()
		})
		if err != nil {
			return fmt.Errorf("void records of log %s: %w", p.header.id.FileName(), err)
		}
		*vs = slices.DeleteFunc(*vs, ofThisLog)
	}
	return nil
}
