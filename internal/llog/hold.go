package llog

// The reserve can run out, and btrfs can refuse even the blocks that a file owns: under a
// snapshot, or when it has no room for its own metadata. The catalog then holds records in
// memory. They have their addresses and cursors find them, but Sync fails until flush has
// written them all, in order. Held records that outgrow a log go on in logs with no file yet.

import (
	"fmt"
	"slices"
)

// MaxHeld is how many bytes of held records NeedDeletingAnyway may add to.
const MaxHeld = 64 << 20

// Holding reports whether there are records, or changes to them, for which the disk
// has had no room. They are lost if the process ends.
func (c *Catalog) Holding() bool { return c.holding.Load() }

// hold appends a batch in memory only.
func (c *Catalog) hold(b *Batch, need Need) (Address, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.refusal(); err != nil {
		return 0, err
	}
	if need != NeedVital {
		if c.logs.unsyncedBytes() >= MaxHeld {
			return 0, errReserveUsed
		}
		c.flushNeed = need
	}
	c.holding.Store(true)
	if !c.logs.last().takes(b, c.opts.LogSize) {
		c.logs.all = append(c.logs.all, newPlain(c.opts.UUID, c.logs.last().header.id+1))
	}
	p := c.logs.last()
	b.seal(p.header.id, p.written.next)
	return p.add(b), nil
}

// holdOrFail follows an error that leaves the current log's file in doubt. A failed sync
// leaves pages that look clean and are not on the disk, so if the cause was a full disk,
// all that is unsynced is held to be written again. Any other cause ends writing. It needs c.mu.
func (c *Catalog) holdOrFail(err error) error {
	if !IsFull(err) {
		return c.fail(err)
	}
	c.logs.current.stored = 0
	c.holding.Store(true)
	return err
}

// tryFlush precedes what held records stand in the way of, if there may be room by now.
func (c *Catalog) tryFlush() {
	if c.Holding() && !c.fs.Full() {
		_ = c.flush() // The caller finds that records are still held, or that writing has ended.
	}
}

// flush makes the held records durable, and so ends the holding.
func (c *Catalog) flush() error {
	defer c.lockFiles()()
	if err := c.refusal(); err != nil || !c.Holding() {
		return err
	}
	if !c.reserve.fill(sparesLeft[c.flushNeed]) {
		return errReserveUsed
	}
	for {
		if err := c.flushCurrent(); err != nil {
			return err
		}
		later := c.logs.withoutFiles()
		if len(later) == 0 {
			break
		}
		if err := c.begin(later[0], c.flushNeed, anyFile); err != nil {
			return err
		}
	}
	c.flushNeed = NeedVital
	c.holding.Store(false)
	return nil
}

// flushCurrent makes what is held for the logs that have files durable. It needs lockFiles.
func (c *Catalog) flushCurrent() error {
	p := c.logs.current
	err := c.listing.sync()
	if err == nil && p.stored < len(p.unsynced) {
		var n int
		n, err = c.file.WriteAt(p.unsynced[p.stored:], p.header.synced.size+int64(p.stored))
		p.stored += n
		if IsFull(err) { // The next attempt goes on from here.
			return fmt.Errorf("write log %s: %w", p.header.id.FileName(), err)
		}
	}
	if err == nil {
		err = c.heldVoids.flush(c.fs)
	}
	if err == nil {
		err = p.cutEnd(c.file)
	}
	if err == nil {
		err = p.seal(c.file)
	}
	if err != nil {
		return c.holdOrFail(fmt.Errorf("write the end of log %s: %w", p.header.id.FileName(), err))
	}
	return nil
}

// readAt reads a log as it will be once nothing is held.
func (c *Catalog) readAt(p *plain, name string, b []byte, offset int64) error {
	var held voids
	onFile := b
	if c.Holding() {
		c.mu.Lock()
		if start := p.header.synced.size; offset+int64(len(b)) > start && len(p.unsynced) > 0 {
			onFile = b[:max(start-offset, 0)]
			overlay(b, offset, p.unsynced, start)
		}
		held = slices.Clone(c.heldVoids)
		c.mu.Unlock()
	}
	if len(onFile) == 0 {
		return nil
	}
	err := withFile(c.fs, name, func(f File) error { return readFull(f, name, onFile, offset) })
	for _, v := range held {
		if v.log == p {
			overlay(b, offset, v.head, v.offset)
		}
	}
	return err
}

// overlay copies what two stretches of a file have in common.
func overlay(to []byte, toOffset int64, from []byte, fromOffset int64) {
	start := max(toOffset, fromOffset)
	if start < min(toOffset+int64(len(to)), fromOffset+int64(len(from))) {
		copy(to[start-toOffset:], from[start-fromOffset:])
	}
}
