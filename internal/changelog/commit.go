package changelog

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/blocks"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// idleCommit is how long an epoch stays open when no reader waits.
	idleCommit = time.Second
	// Under load, epochs are lengthened by perEntry for each entry of the last one,
	// up to maxGroup, so that syncing takes little from the applications.
	perEntry = 500 * time.Microsecond
	maxGroup = 500 * time.Millisecond
	lull     = 20 * time.Millisecond
	// While operations go on regardless, the log rests this many times as long as it syncs.
	restFactor = 10
	// fullRetry is the time between two attempts to commit on a full disk.
	fullRetry = 200 * time.Millisecond
	// checkpointEvery bounds the records that recovery replays.
	checkpointEvery = 32 << 10
)

// epochs is the state of committing, guarded by the log's mu.
type epochs struct {
	due, hurry signal

	open, last         format.Epoch // open is 0 until the epoch has an entry
	dirs               map[format.FID]struct{}
	entries, committed int          // in the open epoch, and in the last one
	end                llog.Address // not after the next record
	uncommitted        bool
	sinceCheckpoint    int
	checkpoint         *checkpoint // the last one committed
}

// number returns the open epoch, and opens one if need be.
func (es *epochs) number() format.Epoch {
	if es.open == 0 {
		es.open = max(es.last+1, format.Epoch(time.Now().UnixMilli()))
		es.last = es.open
	}
	return es.open
}

// join puts an entry into the open epoch.
func (es *epochs) join(e *format.Entry) format.Epoch {
	if e.Mask()&(format.MaskCreate|format.MaskDelete|format.MaskLink|format.MaskRename) != 0 || e.Flags&format.FlagRescan != 0 {
		es.touch(e.Parent)
		es.touch(e.OldParent)
	}
	return es.number()
}

func (es *epochs) touch(dir format.FID) {
	if es.dirs == nil {
		es.dirs = map[format.FID]struct{}{}
	}
	if !dir.IsZero() && len(es.dirs) <= tree.MaxSyncDirs {
		es.dirs[dir] = struct{}{}
	}
}

// note schedules the commit of records that were just appended.
func (es *epochs) note(entries int, awaited bool) {
	es.entries += entries
	if !es.uncommitted {
		es.uncommitted = true
		es.due.raise()
	}
	if awaited {
		es.hurry.raise()
	}
}

func (l *Log) commitLoop() {
	overtaken := 0 // commits in a row during which more was recorded
	for l.await(l.epochs.due, 0) && l.await(l.epochs.hurry, idleCommit) {
		start := time.Now()
		if err := l.Commit(); llog.IsFull(err) {
			if !l.await(nil, fullRetry) {
				return
			}
			l.epochs.hurry.raise()
			continue
		} else if err != nil {
			return
		}
		l.mu.Lock()
		if overtaken++; !l.epochs.uncommitted {
			overtaken = 0
		}
		entries, ahead := l.epochs.committed, l.epochs.last > format.Epoch(time.Now().UnixMilli())
		l.mu.Unlock()
		pause := time.Duration(entries-8) * perEntry
		if overtaken > 2 { // Or slow syncs would keep the epochs small, and so come all the more often.
			pause = max(pause, restFactor*time.Since(start))
		}
		if ahead { // Epochs follow the clock, so there is one for each millisecond.
			pause = max(pause, time.Millisecond)
		}
		if !l.rest(min(pause, maxGroup)) {
			return
		}
	}
}

// rest lets an epoch grow for this long, or until entries stop coming. It reports
// false once the log stops.
func (l *Log) rest(pause time.Duration) bool {
	for seen := -1; pause > 0; pause -= lull {
		l.mu.Lock()
		entries := l.epochs.entries
		l.mu.Unlock()
		if entries == seen {
			break
		}
		if seen = entries; !l.await(nil, min(pause, lull)) {
			return false
		}
	}
	return true
}

// Commit makes every entry so far durable, and then visible. If the disk has no room for
// that, it fails with ENOSPC and is tried again in the background.
func (l *Log) Commit() error {
	l.committing.Lock()
	defer l.committing.Unlock()
	return l.commit(false)
}

// Checkpoint is Commit, and leaves the next start nothing to replay.
func (l *Log) Checkpoint() error {
	_, err := l.checkpoint()
	return err
}

// checkpoint is Commit with a checkpoint, which it returns.
func (l *Log) checkpoint() (*checkpoint, error) {
	l.committing.Lock()
	defer l.committing.Unlock()
	err := l.commit(true)
	return l.epochs.checkpoint, err
}

// closing is an epoch that takes no more entries and has yet to commit.
type closing struct {
	commit
	dirs       []format.FID
	last       map[*Consumer]format.Seq
	checkpoint *checkpoint
}

func (l *Log) commit(withCheckpoint bool) error {
	if l.catalog.Holding() { // Each attempt would add its own records to those held.
		if err := l.syncLog(); err != nil {
			return l.postpone(err, nil, withCheckpoint)
		}
	}
	start := time.Now()
	epoch, err := l.closeEpoch(withCheckpoint)
	if epoch == nil {
		return err
	}
	if err := l.makeDurable(epoch); err != nil {
		return l.postpone(err, epoch.dirs, epoch.checkpoint != nil)
	}
	l.full.commitFailed.Store(false)

	l.mu.Lock()
	defer l.mu.Unlock()
	for c, last := range epoch.last {
		c.visible = last
		c.wake()
	}
	if epoch.checkpoint != nil {
		l.epochs.checkpoint = epoch.checkpoint
	}
	l.stats.Epoch = epoch.epoch
	l.stats.Commits++
	l.stats.CommitTime += time.Since(start)
	return nil
}

// makeDurable syncs the names that an epoch has changed, and then the log with its commit record.
func (l *Log) makeDurable(epoch *closing) error {
	if err := blocks.Explain(l.cfg.Tree.SyncDirs(epoch.dirs)); err != nil {
		return l.failUnlessFull(fmt.Errorf("sync %s: %w", format.Quote(l.cfg.Tree.Dir), err))
	}
	l.mu.Lock()
	_, err := l.appendOne(recCommit, epoch.append)
	l.mu.Unlock()
	if err != nil {
		return err
	}
	return l.syncLog()
}

// postpone leaves the work of a commit that has failed to the next one, and returns err.
func (l *Log) postpone(err error, dirs []format.FID, withCheckpoint bool) error {
	l.full.commitFailed.Store(true)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, dir := range dirs {
		l.epochs.touch(dir)
	}
	if withCheckpoint {
		l.epochs.sinceCheckpoint = checkpointEvery
	}
	l.epochs.uncommitted = true
	l.epochs.due.raise()
	return err
}

// closeEpoch returns nil if there is nothing to commit.
func (l *Log) closeEpoch(withCheckpoint bool) (*closing, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	es := &l.epochs
	if err := l.catalog.Err(); err != nil || (!es.uncommitted && !withCheckpoint) {
		return nil, err
	}
	epoch := &closing{dirs: slices.Collect(maps.Keys(es.dirs)), last: map[*Consumer]format.Seq{}}
	positions := map[ConsumerID]Position{}
	for _, c := range l.consumers {
		if positions[c.ID] = c.pos; c.pos.Last != c.visible {
			epoch.last[c] = c.pos.Last
		}
	}
	if withCheckpoint || es.sinceCheckpoint >= checkpointEvery {
		cp := &checkpoint{Consumers: positions, Intents: slices.Sorted(maps.Keys(l.intents)), images: l.space.images}
		var err error
		if cp.address, err = l.appendOne(recCheckpoint, cp.append); err != nil {
			return nil, err
		}
		epoch.checkpoint, es.sinceCheckpoint = cp, 0
	}
	epoch.commit = commit{epoch: es.last, through: es.end, horizon: l.horizon()}
	es.open, es.dirs, es.entries, es.committed, es.uncommitted = 0, nil, 0, es.entries, false
	return epoch, nil
}

func (l *Log) syncLog() error {
	err := l.catalog.Sync()
	l.noteHolding()
	return l.failUnlessFull(err)
}

// failUnlessFull ends all writing after an error that room on the disk would not cure.
func (l *Log) failUnlessFull(err error) error {
	if err == nil || llog.IsFull(err) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fail(err)
}

// fail ends all writing. The next start cannot trust the page cache, and finding
// no run file makes it recover as from a power failure.
func (l *Log) fail(err error) error {
	err = l.catalog.Fail(err)
	if !l.failed.Swap(true) {
		slog.Error("recorded operations are refused from now on", "error", err)
		if removeErr := l.distrustRun(); removeErr != nil {
			slog.Error("cannot note the failure for the next start", "error", removeErr)
		}
	}
	for _, c := range l.consumers {
		c.wake()
	}
	l.scans.announce()
	return err
}
