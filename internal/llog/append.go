package llog

import (
	"cmp"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// Err returns the failure that ended writing, if any. After a failed write or
// sync nobody knows what the file holds, so nothing more is accepted.
func (c *Catalog) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failed
}

// Fail ends writing because of err, and returns the first such failure.
func (c *Catalog) Fail(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.fail(err)
}

func (c *Catalog) fail(err error) error {
	c.failed = cmp.Or(c.failed, format.Errorf(syscall.EIO, "the log has failed: %v", err))
	return c.failed
}

// Append writes a batch to one log with one system call, so that it survives
// the process, and returns the first record's cookie; the others count on from
// it. A full disk refuses the whole batch and does no harm.
func (c *Catalog) Append(b *Batch, need Need) (Cookie, error) {
	if len(b.buf) > MaxRecord || b.count > maxIndex {
		return 0, format.Errorf(syscall.E2BIG, "%d records of %d bytes are too much for one append", b.count, len(b.buf))
	}
	if need == NeedVital {
		need = needVitalRecord
	}
	for {
		c.mu.Lock()
		p, at := c.last(), c.last().written
		if c.refusal() != nil || at == emptyExtent || (at.size < c.opts.LogSize && at.next+b.count <= maxIndex+1) {
			first, err := c.write(b, need)
			c.mu.Unlock()
			return first, err
		}
		c.mu.Unlock()
		if err := c.roll(p, need); err != nil {
			return 0, err
		}
	}
}

func (c *Catalog) write(b *Batch, need Need) (Cookie, error) {
	if err := c.refusal(); err != nil {
		return 0, err
	}
	p := c.last()
	at := p.written
	b.seal(p.header.id, at.next)
	_, err := c.file.WriteAt(b.buf, at.size)
	for IsFull(err) && c.reserve.release(need) {
		// Claim the step at once, or whoever filled the disk takes it too.
		_ = c.file.Allocate(at.size, c.reserve.step/2)
		_, err = c.file.WriteAt(b.buf, at.size)
	}
	if err != nil {
		err = fmt.Errorf("write log %s at offset %d: %w", p.header.id.FileName(), at.size, err)
		// Without the sync, a power failure could bring refused records back.
		if IsFull(err) && c.file.Truncate(at.size) == nil && c.file.Sync() == nil {
			return 0, err
		}
		return 0, c.fail(err)
	}
	p.written = extent{size: at.size + int64(len(b.buf)), next: at.next + b.count}
	p.used += int64(len(b.buf))
	return MakeCookie(p.header.id, at.next), nil
}

// Sync makes every record appended so far durable. Appends go on meanwhile.
func (c *Catalog) Sync() error {
	c.syncing.Lock()
	defer c.syncing.Unlock()
	c.mu.Lock()
	p, upTo, failed := c.last(), c.last().written, c.refusal()
	c.mu.Unlock()
	if failed != nil || p.header.synced == upTo {
		return failed
	}
	err := c.file.Sync()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failed != nil { // The kernel tells only one of two syncs that pages were lost.
		return c.failed
	}
	if err == nil {
		err = c.markSynced(p, upTo)
	}
	if err != nil {
		return c.fail(fmt.Errorf("sync log %s: %w", p.header.id.FileName(), err))
	}
	return nil
}

// markSynced follows the sync, so the mark is true whenever it reaches the disk.
func (c *Catalog) markSynced(p *plain, upTo extent) error {
	p.header.synced = upTo
	return c.WithSpace(NeedVital, func() error { // Overwriting takes space on btrfs.
		_, err := c.file.WriteAt(p.header.encodeFields(), 0)
		return err
	})
}

// Roll ends the last log and begins another, so that the ended one can be
// cancelled in and dropped. A full disk refuses it and does no harm.
func (c *Catalog) Roll(need Need) error {
	c.mu.Lock()
	last := c.last()
	c.mu.Unlock()
	return c.roll(last, need)
}

// roll ends a log, unless someone else has done so meanwhile.
func (c *Catalog) roll(old *plain, need Need) error {
	c.listing.Lock()
	defer c.listing.Unlock()
	c.syncing.Lock()
	defer c.syncing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.refusal(); err != nil || old != c.last() || old.written == emptyExtent {
		return err
	}
	if len(c.logs) == maxIndex {
		return format.Errorf(syscall.ENOSPC, "the catalog is full: it holds %d logs", maxIndex)
	}
	if err := c.seal(old); err != nil {
		return c.fail(fmt.Errorf("end log %s: %w", old.header.id.FileName(), err))
	}
	id := old.header.id + 1
	var next *plain
	err := c.WithSpace(need, func() (err error) {
		if next, err = createPlain(c.fs, id, c.opts.UUID); err != nil {
			return err
		}
		return writeFile(c.fs, catalogName+newSuffix, encodeCatalog(c.opts.UUID, append(c.ids(), id)))
	})
	if IsFull(err) {
		// These only take space, and the next attempt makes them anew.
		_, _ = c.fs.Remove(id.FileName()), c.fs.Remove(catalogName+newSuffix)
		return fmt.Errorf("begin log %s: %w", id.FileName(), err)
	}
	if err == nil {
		// From here the catalog may name the new log, so there is no way back.
		err = commitFile(c.fs, catalogName)
	}
	var file File
	if err == nil {
		file, err = c.fs.Open(id.FileName())
	}
	if err != nil {
		return c.fail(fmt.Errorf("begin log %s: %w", id.FileName(), err))
	}
	c.file.Close()
	c.file, c.logs = file, append(c.logs, next)
	return nil
}

// seal makes the last log's header tell its whole length, durably.
func (c *Catalog) seal(p *plain) error {
	if err := c.file.Truncate(p.written.size); err != nil {
		return err
	}
	if err := c.file.Sync(); err != nil {
		return err
	}
	if err := c.markSynced(p, p.written); err != nil {
		return err
	}
	return c.file.Sync()
}
