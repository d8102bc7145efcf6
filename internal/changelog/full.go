package changelog

// On a full disk the catalog writes into its reserve, and refuses what can be refused. What
// cannot be, and deletions, it holds in memory once the reserve is used up. Held records
// commit when there is room again. They would not survive the process, so meanwhile the run
// file tells the next start to recover as from a power failure, with a gap.

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/internal/llog"
)

const (
	// readerPatience is how long a deletion waits for readers to consume, and so make room.
	readerPatience = time.Second
	// runFileBlock keeps btrfs from storing the run file among its metadata, where
	// overwriting it would take space.
	runFileBlock = 4096
)

// fullDisk is what the log remembers of a lack of space.
type fullDisk struct {
	// commitFailed is set from a commit that found no room until the next one succeeds.
	commitFailed atomic.Bool
	// readersLag is set once waiting for readers was in vain, until the reserve is whole.
	readersLag atomic.Bool

	runMu        sync.Mutex  // held while the run file is written or withdrawn; taken after the log's mu
	runWithdrawn atomic.Bool // the run file is to be written again
	unsaved      atomic.Bool // see SetUnsaved; it changes under runMu
}

// padRun fills the run file's last block with spaces.
func padRun(text []byte) []byte {
	return append(text, bytes.Repeat([]byte{' '}, runFileBlock-len(text)%runFileBlock)...)
}

// storeRun writes the run file. If that is not yet true to do, or there is no room for
// it, it withdraws the old one instead, and Reclaim tries again.
func (l *Log) storeRun() error {
	l.full.runMu.Lock()
	defer l.full.runMu.Unlock()
	if err := l.catalog.Err(); err != nil {
		return err
	}
	// Whoever begins to hold records after this finds the flag clear, and waits for the lock.
	l.full.runWithdrawn.Store(false)
	if !l.catalog.Holding() && !l.full.commitFailed.Load() && !l.Unsaved() {
		if err := l.run.save(l.cfg.FS); !llog.IsFull(err) {
			return err
		}
	}
	return l.withdrawRun()
}

// distrustRun makes the next start assume that the last records were lost.
func (l *Log) distrustRun() error {
	l.full.runMu.Lock()
	defer l.full.runMu.Unlock()
	return l.withdrawRun()
}

// withdrawRun needs runMu. The note of a repair stays, as it alone keeps numbers from being
// used again, and it leads to a gap too.
func (l *Log) withdrawRun() error {
	if l.full.runWithdrawn.Load() {
		return nil
	}
	stored, err := loadRun(l.cfg.FS)
	// Having no run file says the same as one that tells of a full disk, but not why.
	if err == nil && stored.Repaired == 0 && (l.catalog.Err() != nil || run{Full: true}.save(l.cfg.FS) != nil) {
		err = l.cfg.FS.Remove(runName)
		// Otherwise a power failure could bring back a run that vouches for every record.
		_ = l.cfg.FS.Sync()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("remove the log's run file: %w", err)
	}
	l.full.runWithdrawn.Store(true)
	l.space.due.raise()
	return nil
}

// noteHolding follows each append and sync, before anyone relies on it.
func (l *Log) noteHolding() {
	if !l.catalog.Holding() {
		return
	}
	if err := l.distrustRun(); err != nil {
		slog.Error("cannot tell the next start that records are held in memory", "error", err)
	}
}

// DependsOnMemory reports whether the end of this process would cost a gap, as the disk has
// had no room for something.
func (l *Log) DependsOnMemory() bool { return l.full.runWithdrawn.Load() || l.catalog.Holding() }

// Unsaved returns what SetUnsaved was last told.
func (l *Log) Unsaved() bool { return l.full.unsaved.Load() }

// SetUnsaved says whether undo has state in memory for which the disk has had no room.
// While it has, the next start acts as after a power failure, and no more images are
// cancelled, since the stored state still counts on them.
func (l *Log) SetUnsaved(unsaved bool) error {
	l.full.runMu.Lock()
	defer l.full.runMu.Unlock()
	if unsaved {
		if err := l.withdrawRun(); err != nil {
			return err
		}
	}
	l.full.unsaved.Store(unsaved)
	return nil
}

// intendDeletion is Intend for what must work on a full disk, as it is the way to empty one.
func (l *Log) intendDeletion(step Step) error {
	if !l.catalog.Holding() {
		if err := l.Record(llog.NeedDeleting, step); !llog.IsFull(err) {
			return err
		}
		if err := l.recordAfterReclaiming(step); !llog.IsFull(err) {
			return err
		}
	}
	if err := l.distrustRun(); err != nil {
		return err
	}
	return l.Record(llog.NeedDeletingAnyway, step)
}

// recordAfterReclaiming recycles what has been consumed, and tries again. Nothing commits
// while records are held, so readers get a moment to catch up first.
func (l *Log) recordAfterReclaiming(step Step) error {
	for deadline := time.Now().Add(readerPatience); ; time.Sleep(lull) {
		// An error of these two makes Record fail as well, or does not matter to it.
		_ = l.Commit()
		_ = l.Reclaim()
		err := l.Record(llog.NeedDeleting, step)
		if !llog.IsFull(err) || l.catalog.Holding() || l.full.readersLag.Load() || l.firstUnread() == 0 {
			return err
		}
		if time.Now().After(deadline) {
			l.full.readersLag.Store(true)
			return err
		}
	}
}

// firstUnread returns the oldest log that an attached reader has yet to consume, or 0.
func (l *Log) firstUnread() (first llog.LogID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.consumers {
		if id := c.pos.Cursor.Log(); c.reader && c.pos.Pending() > 0 && (first == 0 || id < first) {
			first = id
		}
	}
	return first
}

// checkpointOrHold commits a checkpoint now or, on a full disk, as soon as there is room.
func (l *Log) checkpointOrHold() error {
	_, err := l.checkpoint()
	if llog.IsFull(err) {
		return l.distrustRun()
	}
	return err
}

// regainSpace restores the reserve and the run file, and has Reclaim come back until it can.
func (l *Log) regainSpace() (err error) {
	whole := l.catalog.FillReserve()
	if whole {
		l.full.readersLag.Store(false)
	}
	if l.full.runWithdrawn.Load() && !l.catalog.Holding() {
		err = l.saveRun()
	}
	if !whole || l.full.runWithdrawn.Load() {
		l.space.due.raise()
	}
	return err
}

// dropAbandoned drops the logs that only destroyed consumers have needed. It goes by the
// last checkpoint, so it makes room even when no other can commit.
func (l *Log) dropAbandoned() error {
	l.committing.Lock()
	last := l.epochs.checkpoint
	l.committing.Unlock()
	if last == nil {
		return nil
	}
	rest := &checkpoint{Consumers: map[ConsumerID]Position{}, Intents: last.Intents, images: last.images}
	l.mu.Lock()
	for _, c := range l.consumers {
		rest.Consumers[c.ID] = last.Consumers[c.ID]
	}
	l.mu.Unlock()
	var free []llog.LogID
	for _, info := range l.catalog.Logs() {
		if info.ID < last.address.Log() && rest.pins(info.ID) == 0 {
			free = append(free, info.ID)
			delete(l.space.swept, info.ID)
		}
	}
	return l.catalog.Drop(free)
}

// spaceProblems says what a lack of space means now, a sentence each.
func (l *Log) spaceProblems() []string {
	full := !l.catalog.FillReserve() || l.cfg.FS.Full() || l.Unsaved()
	switch {
	case l.catalog.Holding(): // Acknowledgements are held too, so consuming frees nothing.
		return []string{
			"the log's disk is full; free some space, or destroy a feed that has a backlog",
			"the newest entries are held in memory, and reach feeds once the log's disk has room; " +
				"stopping the server before that gives a gap",
		}
	case full:
		return []string{"the log's disk is full; free some space, or consume or destroy a feed"}
	case l.full.commitFailed.Load(): // With --state, the tree's disk can be full alone.
		return []string{"a disk has had no room for a sync, so feeds get no new entries; free some space"}
	}
	return nil
}
