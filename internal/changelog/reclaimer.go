package changelog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
)

const (
	reclaimEvery = time.Second
	// An idle log that is larger than this is ended, so that its space can return.
	idleLogSize = 256 << 10
	// typicalEntry is the space that an entry takes with its intent, in bytes.
	typicalEntry = 600
)

// Reclaim frees the space of what has been consumed, and keeps the log within its limit.
func (l *Log) Reclaim() error { return l.reclaimer.reclaim() }

// reclaimer returns the space of records that nobody needs. It drops the logs that have no others,
// and sweeps the rest, which punches holes into them. What it does for a full disk is in full.go.
type reclaimer struct {
	ctx       context.Context // cuts a round short
	mu        *logMutex
	fs        llog.FS
	catalog   *llog.Catalog
	maxLog    int64
	schedule  schedule
	appender  *appender
	run       *runFile
	writer    *writer
	committer *committer
	consumers *consumerSet
	pins      *pins

	// readersLag is set once waiting for readers was in vain, until the reserve is whole.
	readersLag atomic.Bool

	// reclaiming is held over each round, and guards the fields below.
	reclaiming  lockorder.Mutex[lockorder.Reclaim]
	swept       map[llog.LogID]uint64 // checkpoint.needsOf each log at its last sweep
	refused     []llog.LogID          // those whose sweep found no room
	lastEntries uint64                // how many had been written at the last round
}

func (r *reclaimer) loop() {
	for r.schedule.await(r.ctx, reclaimEvery) {
		err := r.reclaim()
		if err != nil && !llog.IsFull(err) && r.ctx.Err() == nil {
			slog.Error("cannot reclaim log space", "error", r.appender.noteDamage(err))
		}
	}
}

// reclaim does one round.
func (r *reclaimer) reclaim() error {
	r.reclaiming.Lock()
	defer r.reclaiming.Unlock()
	if r.catalog.Err() != nil {
		return nil
	}
	err := r.appender.failUnlessFull(r.endIdleLog())
	if err != nil && !llog.IsFull(err) {
		return err
	}
	logs := r.catalog.Logs()
	ended := logs[:len(logs)-1]
	if r.anyCanShrink(ended) {
		err = r.cancelConsumed(ended)
	} else {
		err = r.appender.sync() // For the acknowledgements.
	}
	if llog.IsFull(err) {
		r.schedule.due.raise()
		err = r.dropAbandoned()
	}
	r.repeatRefusedSweeps()
	return errors.Join(err, r.restoreReserve(), r.enforceMaxLog())
}

// endIdleLog begins a new log if the last is large and has had no entry since the last round.
func (r *reclaimer) endIdleLog() error {
	var entries uint64
	r.mu.Lock()
	for _, n := range r.writer.entriesByType {
		entries += n
	}
	r.mu.Unlock()
	idle := entries == r.lastEntries
	r.lastEntries = entries

	logs := r.catalog.Logs()
	// On a full disk, the next log would take a spare and leave the rest of this one unused.
	if logs[len(logs)-1].Size < idleLogSize || !r.catalog.ReserveWhole() {
		return nil
	}
	if !idle {
		r.schedule.due.raise()
		return nil
	}
	return r.catalog.Roll(llog.NeedOrdinary)
}

// anyCanShrink reports whether a checkpoint would let any of the ended logs shrink.
func (r *reclaimer) anyCanShrink(ended []llog.LogInfo) bool {
	r.mu.Lock()
	now := r.pins.checkpoint(r.consumers)
	r.mu.Unlock()
	keepWhole := r.firstToKeepWhole()
	for _, info := range ended {
		needs := now.needsOf(info.ID)
		if _, known := r.swept[info.ID]; !known && info.Swept { // An earlier run has swept it.
			r.swept[info.ID] = needs
		}
		worthSweeping := info.ID < keepWhole && r.swept[info.ID] != needs
		if needs == 0 || worthSweeping {
			return true
		}
	}
	return false
}

// cancelConsumed commits a checkpoint, and cancels what that shows as consumed.
func (r *reclaimer) cancelConsumed(ended []llog.LogInfo) error {
	cp, err := r.committer.checkpoint()
	if err != nil {
		return err
	}
	if err := r.dropUnneeded(ended, cp); err != nil {
		return err
	}
	return r.sweep(ended, cp)
}

// dropUnneeded drops those of the logs of which a checkpoint needs nothing.
func (r *reclaimer) dropUnneeded(logs []llog.LogInfo, cp *checkpoint) error {
	var unneeded []llog.LogID
	for _, info := range logs {
		if cp.needsOf(info.ID) == 0 {
			unneeded = append(unneeded, info.ID)
			delete(r.swept, info.ID)
		}
	}
	return r.catalog.Drop(unneeded)
}

// firstToKeepWhole returns the log from which on none is to be punched. A hole goes to
// whoever takes it first, while a whole log goes to the reserve. So on a full disk the
// logs that are being read are left to be dropped.
func (r *reclaimer) firstToKeepWhole() llog.LogID {
	if unread := r.firstUnread(); unread != 0 && !r.catalog.ReserveWhole() {
		return unread
	}
	return math.MaxUint64
}

func (r *reclaimer) firstUnread() llog.LogID {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.consumers.firstUnread()
}

// sweep punches what is consumed out of the logs that must stay.
func (r *reclaimer) sweep(ended []llog.LogInfo, cp *checkpoint) (err error) {
	keepWhole := r.firstToKeepWhole()
	for _, info := range ended {
		if info.ID >= keepWhole || r.ctx.Err() != nil {
			break
		}
		needs := cp.needsOf(info.ID)
		if needs == 0 || needs == r.swept[info.ID] {
			continue
		}
		r.swept[info.ID] = needs // Damage is not worth a second try.
		failure := r.catalog.Cancel(info.ID, cp.consumed)
		if llog.IsFull(failure) { // Even punching can take a block.
			r.refused = append(r.refused, info.ID)
		} else {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// spaceUsed returns the disk space that the logs take, from one of them on.
func spaceUsed(logs []llog.LogInfo, from llog.LogID) (bytes int64) {
	for _, info := range logs {
		if info.ID >= from {
			bytes += info.Used
		}
	}
	return bytes
}

// enforceMaxLog aborts the consumer with the greatest backlog while the log is too large.
func (r *reclaimer) enforceMaxLog() error {
	logs := r.catalog.Logs()
	if spaceUsed(logs, 0) <= r.maxLog {
		return nil
	}
	r.mu.Lock()
	worst := mostBacklogged(r.consumers.all, logs, r.maxLog)
	r.mu.Unlock()
	if worst == nil {
		return nil
	}
	reason := fmt.Sprintf("it had the greatest backlog when the log passed --max-log, %d bytes", r.maxLog)
	return r.writer.abort(worst, reason)
}

// mostBacklogged returns the consumer to abort for a log that is over its limit, or nil.
// Aborting frees nothing, so it spares those who are not to blame: any with a small backlog,
// and any that is being read and is itself within the limit.
func mostBacklogged(consumers []*Consumer, logs []llog.LogInfo, limit int64) (worst *Consumer) {
	most := limit / 16
	for _, c := range consumers {
		pending := int64(min(c.pos.Pending(), 1<<40))
		backlog := min(spaceUsed(logs, c.pos.Cursor.Log()), pending*typicalEntry)
		spared := c.pos.Aborted || (c.attached && backlog <= limit)
		if !spared && backlog > most {
			worst = c
			most = backlog
		}
	}
	return worst
}
