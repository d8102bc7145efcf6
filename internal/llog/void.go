package llog

import (
	"fmt"
	"slices"
)

// heldVoid is the head of padding that the disk has had no room for.
type heldVoid struct {
	log    *plain
	offset int64
	head   []byte
}

// Void durably turns records into padding, in any log. Unlike a cancelled
// record, a voided one is never read again. Records that are gone are ignored.
// On a full disk the change may be held, and is then durable with the next Sync.
func (c *Catalog) Void(records []Record) error {
	voids, err := c.findVoids(records)
	if err != nil || len(voids) == 0 {
		return err
	}
	c.patching.Lock()
	defer c.patching.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.voids.Add(1)
	for _, v := range voids {
		v.log.patches++
		v.log.stored = 0
		overlay(v.log.unsynced, v.log.header.synced.size, v.head, v.offset)
	}
	if c.Holding() {
		// Those among the unsynced records will be written with them.
		voids = slices.DeleteFunc(voids, func(v heldVoid) bool { return v.offset >= v.log.header.synced.size })
		c.heldVoids = append(c.heldVoids, voids...)
		return nil
	}
	c.heldVoids = voids
	if err := c.flushVoids(); err != nil && !IsFull(c.setBack(err)) {
		return c.failed
	}
	return nil
}

// findVoids returns the padding for those of the records that are still there.
func (c *Catalog) findVoids(records []Record) (voids []heldVoid, err error) {
	found := make([]byte, headSize)
	for _, r := range records {
		id := r.Address.Log()
		p, _, err := c.toPatch(id)
		if err != nil {
			return nil, err
		}
		if p == nil || r.Type.isFiller() {
			continue
		}
		if err := c.readAt(p, id.FileName(), found, r.Offset); err != nil {
			return nil, c.Fail(fmt.Errorf("void records of log %s: %w", id.FileName(), err))
		}
		// Longer padding may begin here by now, and its head must stay.
		if decodeHead(found) == (head{size: r.Size, index: r.Address.Index(), typ: r.Type}) {
			voids = append(voids, heldVoid{log: p, offset: r.Offset, head: fillerHead(id, TypePadding, r.Size, r.Address.Index())})
		}
	}
	return voids, nil
}

// flushVoids writes and syncs the held voids, a log at a time. It needs c.mu.
func (c *Catalog) flushVoids() error {
	for len(c.heldVoids) > 0 {
		p := c.heldVoids[0].log
		ofThisLog := func(v heldVoid) bool { return v.log == p }
		err := withFile(c.fs, p.header.id.FileName(), func(f File) error {
			for _, v := range c.heldVoids {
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
		c.heldVoids = slices.DeleteFunc(c.heldVoids, ofThisLog)
	}
	return nil
}
