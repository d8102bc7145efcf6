package changelog

import (
	"context"
	"fmt"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/blocks"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// idleCommit is how long an epoch stays open when no reader waits.
	idleCommit = time.Second
	// Under load, epochs are lengthened by perEntry for each entry of the last one beyond
	// fewEntries, up to maxGroup, so that syncing takes little from the applications.
	perEntry   = 500 * time.Microsecond
	fewEntries = 8
	maxGroup   = 500 * time.Millisecond
	// quietTime is how long no entry must come for a lengthened epoch to end early.
	quietTime = 20 * time.Millisecond
	// While operations go on regardless, the log pauses this many times as long as it syncs.
	pauseFactor = 10
	// fullRetry is the time between two attempts to commit on a full disk.
	fullRetry = 200 * time.Millisecond
	// checkpointEvery bounds the records that recovery replays.
	checkpointEvery = 32 << 10
)

// Commit makes every entry so far durable, and then visible. If the disk has no room for
// that, it fails with ENOSPC and is tried again in the background.
func (l *Log) Commit() error { return l.committer.commit() }

// Checkpoint is Commit, and leaves the next start nothing to replay.
func (l *Log) Checkpoint() error {
	_, err := l.committer.checkpoint()
	return err
}

// committer makes epochs durable, and then their entries visible. It does not hold mu while
// it syncs, so operations go on, in the next epoch.
type committer struct {
	mu        *logMutex
	catalog   *llog.Catalog
	appender  *appender
	run       *runFile
	consumers *consumerSet
	epochs    *epochs
	pins      *pins
	tree      *tree.Tree
	horizon   *horizon

	// committing is held over each commit, and guards lastCheckpoint.
	committing     lockorder.Mutex[lockorder.Commit]
	lastCheckpoint *checkpoint // nil until one of this run has committed

	// These are guarded by mu.
	lastEpoch   format.Epoch // the last one committed
	lastEntries int          // how many entries the last one closed had
	commits     uint64
	timeSpent   time.Duration
}

// closedEpoch is an epoch that takes no more entries and has yet to commit.
type closedEpoch struct {
	record     commit
	dirs       []format.FID
	last       map[*Consumer]format.Seq // of the consumers that have entries to be shown
	checkpoint *checkpoint              // nil if it has none
}

// loop commits in the background, until ctx ends or the log fails.
func (c *committer) loop(ctx context.Context) {
	overtaken := 0 // commits in a row during which more was recorded
	for c.epochs.commits.await(ctx, idleCommit) {
		start := time.Now()
		err := c.commit()
		if llog.IsFull(err) && sleep(ctx, fullRetry) {
			c.epochs.commits.hurry.raise()
			continue
		}
		if err != nil {
			return
		}
		c.mu.Lock()
		if c.epochs.uncommitted {
			overtaken++
		} else {
			overtaken = 0
		}
		pause := commitPause(c.lastEntries, overtaken, time.Since(start), c.epochs.last > clockEpoch())
		c.mu.Unlock()
		if !c.letEpochGrow(ctx, pause) {
			return
		}
	}
}

// commitPause returns how long to let the next epoch grow, after a commit of some entries
// that took some time. It may be negative.
func commitPause(entries, overtaken int, took time.Duration, aheadOfClock bool) time.Duration {
	pause := time.Duration(entries-fewEntries) * perEntry
	if overtaken > 2 { // Or slow syncs would keep the epochs small, and so come all the more often.
		pause = max(pause, pauseFactor*took)
	}
	if aheadOfClock { // Epochs follow the clock, so there is one for each millisecond.
		pause = max(pause, time.Millisecond)
	}
	return min(pause, maxGroup)
}

// letEpochGrow waits for this long, or until entries stop coming. It reports false once ctx has ended.
func (c *committer) letEpochGrow(ctx context.Context, pause time.Duration) bool {
	for seen := -1; pause > 0; pause -= quietTime {
		c.mu.Lock()
		entries := c.epochs.entries
		c.mu.Unlock()
		if entries == seen {
			break
		}
		seen = entries
		if !sleep(ctx, min(pause, quietTime)) {
			return false
		}
	}
	return true
}

func (c *committer) commit() error {
	c.committing.Lock()
	defer c.committing.Unlock()
	return c.commitLocked(false)
}

// checkpoint is commit with a checkpoint, which it returns.
func (c *committer) checkpoint() (*checkpoint, error) {
	c.committing.Lock()
	defer c.committing.Unlock()
	err := c.commitLocked(true)
	return c.lastCheckpoint, err
}

// checkpointOrHold commits a checkpoint now or, on a full disk, as soon as there is room.
func (c *committer) checkpointOrHold() error {
	_, err := c.checkpoint()
	if llog.IsFull(err) {
		return c.run.withdraw()
	}
	return err
}

// committedCheckpoint returns the last checkpoint that this run has committed, or nil.
func (c *committer) committedCheckpoint() *checkpoint {
	c.committing.Lock()
	defer c.committing.Unlock()
	return c.lastCheckpoint
}

func (c *committer) commitLocked(withCheckpoint bool) error {
	lockorder.AssertHeld[lockorder.Commit]()
	if c.catalog.Holding() { // Each attempt would add its own records to those held.
		if err := c.appender.sync(); err != nil {
			c.postpone(nil, withCheckpoint)
			return err
		}
	}
	start := time.Now()
	epoch, err := c.closeEpoch(withCheckpoint)
	if epoch == nil {
		return err
	}
	if err := c.makeDurable(epoch); err != nil {
		c.postpone(epoch.dirs, epoch.checkpoint != nil)
		return err
	}
	c.run.commitFailed.Store(false)
	if epoch.checkpoint != nil {
		c.lastCheckpoint = epoch.checkpoint
	}
	c.makeVisible(epoch, start)
	return nil
}

// closeEpoch ends the open epoch, after a checkpoint if one is due. It returns nil if there is
// nothing to commit.
func (c *committer) closeEpoch(withCheckpoint bool) (*closedEpoch, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.catalog.Err(); err != nil {
		return nil, err
	}
	if !c.epochs.uncommitted && !withCheckpoint {
		return nil, nil
	}
	epoch := &closedEpoch{last: map[*Consumer]format.Seq{}}
	for _, consumer := range c.consumers.all {
		if consumer.pos.Last != consumer.visible {
			epoch.last[consumer] = consumer.pos.Last
		}
	}
	if withCheckpoint || c.appender.sinceCheckpoint >= checkpointEvery {
		epoch.checkpoint = c.pins.checkpoint(c.consumers)
		address, err := c.appender.appendOne(recCheckpoint, epoch.checkpoint.append)
		if err != nil {
			return nil, err
		}
		epoch.checkpoint.address = address
		c.appender.sinceCheckpoint = 0
	}
	epoch.record = commit{epoch: c.epochs.last, through: c.appender.end, horizon: c.horizon.now()}
	c.lastEntries = c.epochs.entries
	epoch.dirs = c.epochs.close()
	return epoch, nil
}

// makeDurable syncs the names that an epoch has changed, and then the log with its commit record.
func (c *committer) makeDurable(epoch *closedEpoch) error {
	if err := blocks.Explain(c.tree.SyncDirs(epoch.dirs)); err != nil {
		return c.appender.failUnlessFull(fmt.Errorf("sync %s: %w", format.Quote(c.tree.Dir), err))
	}
	c.mu.Lock()
	_, err := c.appender.appendOne(recCommit, epoch.record.append)
	c.mu.Unlock()
	if err != nil {
		return err
	}
	return c.appender.sync()
}

// makeVisible shows a durable epoch to its readers. start is when its commit began.
func (c *committer) makeVisible(epoch *closedEpoch, start time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for consumer, last := range epoch.last {
		consumer.visible = last
		consumer.wake()
	}
	c.lastEpoch = epoch.record.epoch
	c.commits++
	c.timeSpent += time.Since(start)
}

// postpone leaves the work of a commit that has failed to the next one.
func (c *committer) postpone(dirs []format.FID, withCheckpoint bool) {
	c.run.commitFailed.Store(true)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, dir := range dirs {
		c.epochs.syncAtCommit(dir)
	}
	if withCheckpoint {
		c.appender.sinceCheckpoint = checkpointEvery
	}
	c.epochs.uncommitted = true
	c.epochs.commits.due.raise()
}
