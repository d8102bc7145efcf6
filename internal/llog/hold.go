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
		if c.heldBytes() >= MaxHeld {
			return 0, errReserveUsed
		}
		c.flushNeed = need
	}
	c.holding.Store(true)
	if !c.takes(c.last(), b) {
		c.logs = append(c.logs, c.newPlain(c.last().header.id+1))
	}
	p := c.last()
	b.seal(p.header.id, p.written.next)
	return p.add(b), nil
}

func (c *Catalog) heldBytes() (bytes int) {
	current, _ := c.search(c.current.header.id)
	for _, p := range c.logs[current:] {
		bytes += len(p.unsynced)
	}
	return bytes
}

// setBack follows an error that leaves the current log's file in doubt. A failed sync
// leaves pages that look clean and are not on the disk, so if the cause was a full disk,
// all that is unsynced is held to be written again. Any other cause ends writing.
func (c *Catalog) setBack(err error) error {
	if !IsFull(err) {
		return c.fail(err)
	}
	c.current.stored = 0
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
		current, _ := c.search(c.current.header.id)
		if current == len(c.logs)-1 {
			break
		}
		if err := c.begin(c.logs[current+1], c.flushNeed, anyFile); err != nil {
			return err
		}
	}
	c.flushNeed = NeedVital
	c.holding.Store(false)
	return nil
}

func (c *Catalog) flushCurrent() error {
	p := c.current
	err := c.settleList()
	if err == nil && p.stored < len(p.unsynced) {
		var n int
		n, err = c.file.WriteAt(p.unsynced[p.stored:], p.header.synced.size+int64(p.stored))
		p.stored += n
		if IsFull(err) { // The next attempt goes on from here.
			return fmt.Errorf("write log %s: %w", p.header.id.FileName(), err)
		}
	}
	for _, step := range []func() error{c.flushVoids, c.cutEnd, c.seal} {
		if err == nil {
			err = step()
		}
	}
	if err != nil {
		return c.setBack(fmt.Errorf("write the end of log %s: %w", p.header.id.FileName(), err))
	}
	return nil
}

// readAt reads a log as it will be once nothing is held.
func (c *Catalog) readAt(p *plain, name string, b []byte, offset int64) error {
	var voids []heldVoid
	onFile := b
	if c.Holding() {
		c.mu.Lock()
		if start := p.header.synced.size; offset+int64(len(b)) > start && len(p.unsynced) > 0 {
			onFile = b[:max(start-offset, 0)]
			overlay(b, offset, p.unsynced, start)
		}
		voids = slices.Clone(c.heldVoids)
		c.mu.Unlock()
	}
	if len(onFile) == 0 {
		return nil
	}
	err := withFile(c.fs, name, func(f File) error { return readFull(f, name, onFile, offset) })
	for _, v := range voids {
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
