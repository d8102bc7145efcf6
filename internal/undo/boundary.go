package undo

import (
	"math"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// BoundaryOfEpoch returns the end of an epoch.
func (u *Undo) BoundaryOfEpoch(epoch format.Epoch) (journal.Boundary, error) {
	if epoch > u.journal.Log.EndEpoch() && epoch > format.Epoch(time.Now().UnixMilli()) {
		return journal.Boundary{}, format.Errorf(syscall.EINVAL, "epoch %d has not happened yet", epoch)
	}
	b := journal.Boundary{Epoch: epoch, Time: format.Time(time.UnixMilli(int64(epoch)).UnixNano())}
	err := eachEpoch(u.journal, func(e epochSpan) {
		if e.epoch <= epoch {
			b.Time = max(b.Time, e.end)
		}
	})
	return b, err
}

// BoundaryAt returns the last boundary that is not after a time.
func (u *Undo) BoundaryAt(t format.Time) (journal.Boundary, error) {
	if t > format.Now() {
		return journal.Boundary{}, format.Errorf(syscall.EINVAL, "%s has not happened yet", journal.TimeText(t))
	}
	// Later changes must not fall before the boundary.
	journal.CloseEpoch(u.journal.Log)

	b := journal.Boundary{Epoch: format.Epoch(t.UTC().UnixMilli()), Time: t}
	latest := format.Epoch(math.MaxUint64)
	for _, s := range u.List() {
		if s.Horizon.Time <= t {
			b.Epoch = max(b.Epoch, s.Horizon.Epoch)
		} else {
			// The records of the horizon's epoch are gone, and cannot say that it went on after t.
			latest = min(latest, s.Horizon.Epoch-1)
		}
	}

	passed := false
	err := eachEpoch(u.journal, func(e epochSpan) {
		if passed {
			return
		}
		if e.end <= t {
			b.Epoch = max(b.Epoch, e.epoch)
			return
		}
		b = journal.Boundary{Epoch: min(b.Epoch, e.epoch-1), Time: min(t, e.start-1)}
		passed = true
	})
	b.Epoch = min(b.Epoch, latest)
	return b, err
}

// epochSpan is an epoch, from when its first operation began to when its last one did.
type epochSpan struct {
	epoch      format.Epoch
	start, end format.Time
}

// eachEpoch visits the epochs that have records, in order.
func eachEpoch(j *journal.Journal, visit func(epochSpan)) error {
	first, some := j.Segments.FirstAfter(0)
	if !some {
		return nil
	}
	var open epochSpan
	// An epoch's last operation may have needed no record, so its time is known only later.
	finish := func(lastOperation format.Time) {
		if open.epoch != 0 {
			open.end = max(open.end, lastOperation)
			visit(open)
		}
	}
	err := j.ReadFrom(first).ReadAll(func(r *journal.Record) error {
		if r.Epoch != open.epoch {
			finish(r.Previous)
			open = epochSpan{epoch: r.Epoch, start: r.Time}
		}
		open.end = max(open.end, r.Time)
		return nil
	})
	if err == nil {
		finish(j.Activity.Last())
	}
	return err
}
