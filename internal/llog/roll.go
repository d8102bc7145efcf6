package llog

import (
	"fmt"
	"syscall"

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
	last := c.logs.last()
	c.mu.Unlock()
	return c.roll(last, need, anyFile)
}

// roll ends a log, unless someone else has done so meanwhile.
func (c *Catalog) roll(old *plain, need Need, from source) error {
	defer c.lockFiles()()
	if err := c.refusal(); err != nil {
		return err
	}
	pointless := old.written == emptyExtent && from == anyFile
	if old != c.logs.last() || pointless {
		return nil
	}
	if c.Holding() || (from == spareFile && !c.reserve.tryFill(sparesLeft[need]+1)) {
		return errReserveUsed
	}
	return c.begin(newPlain(c.opts.UUID, old.header.id+1), need, from)
}

// lockFiles takes the locks under which logs begin and end, and returns what releases them.
func (c *Catalog) lockFiles() (unlock func()) {
	c.listing.mu.Lock()
	c.syncing.Lock()
	c.mu.Lock()
	return func() {
		c.mu.Unlock()
		c.syncing.Unlock()
		c.listing.mu.Unlock()
	}
}

// begin ends the current log, gives the next a file, and makes that the current one.
// It needs lockFiles.
func (c *Catalog) begin(next *plain, need Need, from source) error {
	ids := c.logs.ids()
	if len(ids) == maxIndex {
		return format.Errorf(syscall.ENOSPC, "the catalog is full: it holds %d logs", maxIndex)
	}
	if err := c.logs.current.seal(c.file); err != nil {
		return c.holdOrFail(fmt.Errorf("end log %s: %w", c.logs.current.header.id.FileName(), err))
	}
	name := next.header.id.FileName()
	err := c.makeFile(next, need, from)
	if err == nil {
		err = c.listing.replace(append(ids, next.header.id))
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
	c.logs.current.unsynced = nil
	c.file = file
	c.logs.current = next
	if next.header.id > c.logs.last().header.id {
		c.logs.all = append(c.logs.all, next)
	}
	// No record may reach the new log before the catalog durably names it.
	if err := c.listing.sync(); err != nil {
		return c.holdOrFail(fmt.Errorf("begin log %s: %w", name, err))
	}
	return nil
}

// makeFile gives a log a file with its header. The name is not yet durable.
func (c *Catalog) makeFile(p *plain, need Need, from source) error {
	name := p.header.id.FileName()
	header := p.header.encode(allLive(1))
	p.owned = 0
	if from == anyFile {
		if err := writeFile(c.fs, name, header); !IsFull(err) {
			return err
		}
	}
	if err := c.reserve.take(need, name, header); err != nil {
		return err
	}
	p.owned = c.reserve.size
	p.used = max(p.used, c.reserve.size)
	return nil
}
