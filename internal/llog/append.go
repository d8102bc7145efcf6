package llog

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// errEnded tells Append that the last log takes no more.
var errEnded = errors.New("the log has ended")

// Err returns the failure that ended writing, if any. After an I/O error nobody knows
// what the file holds, so nothing more is accepted. A full disk is no such failure.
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

// fail is Fail, for a caller who holds c.mu.
func (c *Catalog) fail(err error) error {
	c.failed = cmp.Or(c.failed, format.Errorf(syscall.EIO, "the log has failed: %v", err))
	return c.failed
}

// Append writes a batch to one log with one system call, so that it survives
// the process, and returns the first record's address; the others count on from
// it. A full disk refuses the whole batch and does no harm, unless the need is
// one for which records are held in memory: see Holding.
func (c *Catalog) Append(b *Batch, need Need) (Address, error) {
	if len(b.buf) > MaxRecord || b.count > maxIndex {
		return 0, format.Errorf(syscall.E2BIG, "%d records of %d bytes are too much for one append", b.count, len(b.buf))
	}
	c.tryFlush()
	first, err := c.appendToDisk(b, need)
	if IsFull(err) && need >= NeedDeletingAnyway {
		return c.hold(b, need)
	}
	return first, err
}

// appendToDisk writes a batch, and begins another log if the last has ended or has no room.
func (c *Catalog) appendToDisk(b *Batch, need Need) (Address, error) {
	for triedSpare := false; ; {
		c.mu.Lock()
		p := c.logs.last()
		first, err := c.write(b, need)
		// If the log's own blocks were refused, as under a snapshot, a spare's would be too.
		outgrown := p.written.size+int64(len(b.buf)) > p.owned
		c.mu.Unlock()
		fitsSpare := headerSize+int64(len(b.buf)) <= c.reserve.size
		switch {
		case errors.Is(err, errEnded):
			err = c.roll(p, need, anyFile)
		case IsFull(err) && outgrown && fitsSpare && !triedSpare:
			triedSpare = true
			err = c.roll(p, need, spareFile)
		default:
			return first, err
		}
		if err != nil {
			return 0, err
		}
	}
}

// write appends a batch to the last log's file. It needs c.mu.
func (c *Catalog) write(b *Batch, need Need) (Address, error) {
	if err := c.refusal(); err != nil {
		return 0, err
	}
	// A need that has used its share must not fill the logs that deeper ones have begun.
	if c.Holding() || !c.reserve.tryFill(sparesLeft[need]) {
		return 0, errReserveUsed
	}
	p := c.logs.last()
	if !p.takes(b, c.opts.LogSize) {
		return 0, errEnded
	}
	at := p.written
	b.seal(p.header.id, at.next)
	n, err := c.file.WriteAt(b.buf, at.size)
	if err == nil {
		return p.add(b), nil
	}
	err = fmt.Errorf("write log %s at offset %d: %w", p.header.id.FileName(), at.size, err)
	if !IsFull(err) {
		return 0, c.fail(err)
	}
	if n > 0 {
		// Without the sync, a power failure could bring refused records back.
		if cutErr := cmp.Or(p.cutEnd(c.file), c.file.Sync()); cutErr != nil {
			return 0, c.holdOrFail(fmt.Errorf("cut log %s: %w", p.header.id.FileName(), cutErr))
		}
	}
	return 0, err
}

// Sync makes every record appended so far durable. Appends go on meanwhile. If it
// finds the disk full, the records are held, and a later call can succeed.
func (c *Catalog) Sync() error {
	if c.Holding() {
		return c.flush()
	}
	c.syncing.Lock()
	defer c.syncing.Unlock()
	c.mu.Lock()
	p := c.logs.last()
	upTo := p.written
	failed := c.refusal()
	c.mu.Unlock()
	if failed != nil || p.header.synced == upTo {
		return failed
	}
	err := c.file.Sync()
	c.mu.Lock()
	defer c.mu.Unlock()
	// The kernel tells only one of two syncs that pages were lost.
	if c.failed != nil {
		return c.failed
	}
	if err != nil {
		return c.holdOrFail(fmt.Errorf("sync log %s: %w", p.header.id.FileName(), err))
	}
	if c.Holding() {
		return errReserveUsed
	}
	// The mark may lag, since whole records beyond it are accepted too.
	if err := p.markSynced(c.file, upTo); err != nil && !IsFull(err) {
		return c.fail(fmt.Errorf("sync log %s: %w", p.header.id.FileName(), err))
	}
	return nil
}
