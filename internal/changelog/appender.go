package changelog

import (
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// appender is the end of the log. Every append and sync passes through it, so it is what tells
// a full disk, which passes, from a failure, which ends all recording.
type appender struct {
	mu         *logMutex
	catalog    *llog.Catalog
	run        *runFile
	consumers  *consumerSet // woken at a failure
	rescans    *rescanState // likewise
	reclaiming schedule

	failed atomic.Bool

	// These are guarded by mu.
	end             llog.Address // not after the next record
	sinceCheckpoint int          // how many records a start would have to replay
	damage          error        // the first that anyone has met
	single          llog.Batch   // the memory of appendOne
}

// append writes a batch and empties it. It returns the address of the first record.
func (a *appender) append(batch *llog.Batch, need llog.Need) (llog.Address, error) {
	lockorder.AssertHeld[lockorder.Log]()
	defer batch.Reset()
	first, err := a.catalog.Append(batch, need)
	a.run.withdrawIfHolding()
	if llog.IsFull(err) {
		return 0, err
	}
	if err != nil {
		return 0, a.fail(err)
	}
	if first.Log() != a.end.Log() {
		a.reclaiming.hurry.raise()
	}
	a.end = first + llog.Address(batch.Len())
	a.sinceCheckpoint += batch.Len()
	return first, nil
}

// appendOne appends a record of the log's own bookkeeping. It needs mu.
func (a *appender) appendOne(t llog.Type, appendBody func([]byte) []byte) (llog.Address, error) {
	a.single.Add(t, appendBody)
	return a.append(&a.single, llog.NeedVital)
}

// sync makes the records so far durable. The caller must not hold mu.
func (a *appender) sync() error {
	err := a.catalog.Sync()
	a.run.withdrawIfHolding()
	return a.failUnlessFull(err)
}

// failUnlessFull ends all writing after an error that room on the disk would not cure. The
// caller must not hold mu.
func (a *appender) failUnlessFull(err error) error {
	if err == nil || llog.IsFull(err) {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.fail(err)
}

// fail ends all writing. The next start cannot trust the page cache, and finding
// no run file makes it recover as from a power failure.
func (a *appender) fail(err error) error {
	lockorder.AssertHeld[lockorder.Log]()
	err = a.catalog.Fail(err)
	if !a.failed.Swap(true) {
		slog.Error("recorded operations are refused from now on", "error", err)
		if withdrawErr := a.run.withdraw(); withdrawErr != nil {
			slog.Error("cannot note the failure for the next start", "error", withdrawErr)
		}
	}
	for _, c := range a.consumers.all {
		c.wake()
	}
	a.rescans.announce()
	return err
}

// err returns the failure that has ended all writing, if any.
func (a *appender) err() error {
	if !a.failed.Load() {
		return nil
	}
	return a.catalog.Err()
}

// noteDamage returns err, and keeps it for status if it is damage. The caller must not hold mu.
func (a *appender) noteDamage(err error) error {
	damage, isDamage := errors.AsType[*llog.Damage](err)
	if !isDamage {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.damage == nil {
		a.damage = damage
		slog.Error(damage.Error())
	}
	return err
}
