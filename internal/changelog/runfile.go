package changelog

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// DependsOnMemory reports whether the end of this process would cost a gap, as the disk has
// had no room for something.
func (l *Log) DependsOnMemory() bool { return l.run.withdrawn.Load() || l.catalog.Holding() }

// Unsaved returns what SetUnsaved was last told.
func (l *Log) Unsaved() bool { return l.run.unsaved.Load() }

// SetUnsaved says whether undo has state in memory for which the disk has had no room.
// While it has, the next start acts as after a power failure, and no more images are
// cancelled, since the stored state still counts on them.
func (l *Log) SetUnsaved(unsaved bool) error { return l.run.setUnsaved(unsaved) }

// runFile keeps the stored run true. A stored run promises the next start that all which this
// one has written survives a kill. So it is withdrawn whenever something exists only in memory.
type runFile struct {
	fs      llog.FS
	catalog *llog.Catalog
	retry   signal // asks the reclaimer for a round, which saves a withdrawn run again

	// current is the run to store. It changes only in Recover and Close, while nothing else runs.
	current run
	// commitFailed is set from a commit that found no room until the next one succeeds.
	commitFailed atomic.Bool

	// writing is held while the file is written or withdrawn, and while the two flags below
	// change. It may be taken under the log's mu.
	writing   sync.Mutex
	withdrawn atomic.Bool
	unsaved   atomic.Bool // see SetUnsaved
}

// save stores the current run. If that would not be true yet, or there is no room for it, it
// withdraws the old one instead.
func (f *runFile) save() error {
	if err := f.saveOrWithdraw(); err != nil {
		return format.Errorf(format.ErrnoOf(err), "write the log's run file: %v", err)
	}
	return nil
}

func (f *runFile) saveOrWithdraw() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if err := f.catalog.Err(); err != nil {
		return err
	}
	// Whoever begins to hold records after this finds the flag clear, and waits for the lock.
	f.withdrawn.Store(false)
	dependsOnMemory := f.catalog.Holding() || f.commitFailed.Load() || f.unsaved.Load()
	if !dependsOnMemory {
		if err := f.current.store(f.fs); !llog.IsFull(err) {
			return err
		}
	}
	return f.withdrawLocked()
}

// withdraw makes the next start assume that the last records were lost.
func (f *runFile) withdraw() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.withdrawLocked()
}

func (f *runFile) withdrawLocked() error {
	if f.withdrawn.Load() {
		return nil
	}
	if err := f.replaceOrRemove(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("remove the log's run file: %w", err)
	}
	f.withdrawn.Store(true)
	f.retry.raise()
	return nil
}

// replaceOrRemove stores a run that tells of a full disk. Having no run file says the same,
// though not why, so that serves where the log has failed or there is no room.
func (f *runFile) replaceOrRemove() error {
	stored, err := loadRun(f.fs)
	if err != nil {
		return err
	}
	// The note of a repair stays, as it alone keeps numbers from being used again, and it
	// leads to a gap too.
	if stored.Repaired != 0 {
		return nil
	}
	if f.catalog.Err() == nil && (run{Full: true}).store(f.fs) == nil {
		return nil
	}
	err = f.fs.Remove(runName)
	_ = f.fs.Sync() // Otherwise a power failure could bring back a run that vouches for every record.
	return err
}

// withdrawIfHolding follows each append and sync, before anyone relies on it.
func (f *runFile) withdrawIfHolding() {
	if !f.catalog.Holding() {
		return
	}
	if err := f.withdraw(); err != nil {
		slog.Error("cannot tell the next start that records are held in memory", "error", err)
	}
}

func (f *runFile) setUnsaved(unsaved bool) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if unsaved {
		if err := f.withdrawLocked(); err != nil {
			return err
		}
	}
	f.unsaved.Store(unsaved)
	return nil
}
