package llog

import (
	"fmt"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

// source says where the next log's file may come from.
type source int

const (
	anyFile   source = iota // a new file or, failing that, a spare
	spareFile               // the disk has just refused a write
)

// Roll ends the last log and begins another, so that the ended one can be
// cancelled in and dropped. A full disk refuses it and does no harm.
func (c *Catalog) Roll(need Need) error {
	c.tryFlush()
	c.mu.Lock()
	last := c.last()
	c.mu.Unlock()
	return c.roll(last, need, anyFile)
}

// roll ends a log, unless someone else has done so meanwhile.
func (c *Catalog) roll(old *plain, need Need, from source) error {
	defer c.lockFiles()()
	if err := c.refusal(); err != nil || old != c.last() || (old.written == emptyExtent && from == anyFile) {
		return err
	}
	if c.Holding() || (from == spareFile && !c.reserve.tryFill(sparesLeft[need]+1)) {
		return errReserveUsed
	}
	return c.begin(c.newPlain(old.header.id+1), need, from)
}

// lockFiles takes the locks under which logs begin and end, and returns what releases them.
func (c *Catalog) lockFiles() (unlock func()) {
	c.listing.Lock()
	c.syncing.Lock()
	c.mu.Lock()
	return func() {
		c.mu.Unlock()
		c.syncing.Unlock()
		c.listing.Unlock()
	}
}

func (c *Catalog) newPlain(id LogID) *plain {
	return &plain{
		header:  header{created: time.Now().Unix(), uuid: c.opts.UUID, id: id, synced: emptyExtent},
		written: emptyExtent, used: headerSize,
	}
}

// begin ends the current log, gives the next a file, and makes that the current one.
func (c *Catalog) begin(next *plain, need Need, from source) error {
	ids := c.ids()
	if len(ids) == maxIndex {
		return format.Errorf(syscall.ENOSPC, "the catalog is full: it holds %d logs", maxIndex)
	}
	if err := c.seal(); err != nil {
		return c.setBack(fmt.Errorf("end log %s: %w", c.current.header.id.FileName(), err))
	}
	name := next.header.id.FileName()
	err := c.makeFile(next, need, from)
	if err == nil {
		err = c.list(append(ids, next.header.id))
	}
	if IsFull(err) {
		_ = c.reserve.discard(name, spares) // It may not exist, and the next attempt replaces it.
		return fmt.Errorf("begin log %s: %w", name, err)
	}
	var file File
	if err == nil {
		file, err = c.fs.Open(name)
	}
	if err != nil {
		return c.fail(fmt.Errorf("begin log %s: %w", name, err))
	}
	c.file.Close()
	c.current.unsynced = nil
	c.file, c.current = file, next
	if next.header.id > c.last().header.id {
		c.logs = append(c.logs, next)
	}
	// No record may reach the new log before the catalog durably names it.
	if err := c.settleList(); err != nil {
		return c.setBack(fmt.Errorf("begin log %s: %w", name, err))
	}
	return nil
}

// makeFile gives a log a file with its header. The name is not yet durable.
func (c *Catalog) makeFile(p *plain, need Need, from source) error {
	name, header := p.header.id.FileName(), p.header.encode(allLive(1))
	p.owned = 0
	if from == anyFile {
		if err := writeFile(c.fs, name, header); !IsFull(err) {
			return err
		}
	}
	if err := c.reserve.take(need, name, header); err != nil {
		return err
	}
	p.owned, p.used = c.reserve.size, max(p.used, c.reserve.size)
	return nil
}

// seal makes the current log's header tell its whole length, durably.
func (c *Catalog) seal() error {
	p := c.current
	// XFS sets blocks aside beyond the end of a growing file, and this returns them.
	if err := c.file.Truncate(max(p.written.size, p.owned)); err != nil {
		return err
	}
	if err := c.file.Sync(); err != nil {
		return err
	}
	if err := c.markSynced(p.written); err != nil {
		return err
	}
	return c.file.Sync()
}
