package changelog

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// writeback is how long the kernel may keep a file's data from the disk.
const writeback = time.Minute

// recovery is one start's work. Nothing in it is undone by doing it again, and the
// run file changes last, so it can be interrupted anywhere.
type recovery struct {
	*Log
	last      run
	now       Circumstances
	byID      map[ConsumerID]*Consumer
	committed commit
	from      *checkpoint
	lostCache bool
	lastSeen  format.Time // the time of the latest record
}

// Recover brings the log in line with the tree after any kind of stop, and
// registers the consumers that exist.
func (l *Log) Recover(consumers []*Consumer, now Circumstances) error {
	last, err := loadRun(l.cfg.FS)
	if err != nil {
		return err
	}
	r := &recovery{Log: l, last: last, now: now, byID: map[ConsumerID]*Consumer{}, from: &checkpoint{}}
	r.lostCache, l.run = last.Stopped == 0 && !last.cacheSurvived(now), last
	l.past = Past{
		Stopped: last.Stopped, Covered: last.Stopped == 0 && now.Covered && !r.lostCache, LostCache: r.lostCache,
		Synced: last.Sync, Broken: last.Repaired != 0 || now.Foreign, Cause: last.causeOfLoss(now),
	}
	for _, c := range consumers {
		r.byID[c.ID] = c
	}
	l.consumers, l.epochs.end = consumers, l.catalog.End()
	for _, step := range []func() error{r.findCheckpoint, r.replay, r.report, r.settleIntents, r.openGaps, r.syncTree} {
		if err := step(); err != nil {
			return err
		}
	}
	l.space.due.raise()
	l.scans.due.raise()
	if now.HandedOver && l.past.Covered {
		// Users are waiting, and the run file is true as it is. Checkpoint must precede Start.
		l.epochs.uncommitted = true
		return nil
	}
	if err := l.checkpointOrHold(); err != nil {
		return err
	}
	l.run = run{Boot: now.Boot, Mounts: now.Mounts, Sync: l.cfg.Sync}
	return l.saveRun()
}

// findCheckpoint walks back to the last commit, and on to a checkpoint that it covers.
func (r *recovery) findCheckpoint() error {
	for cursor := r.catalog.Cursor(r.catalog.End()); ; {
		record, err := cursor.Prev()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case record.Type == recCommit && r.committed.through == 0:
			r.committed, err = decodeCommit(record)
		case record.Type == recCheckpoint && record.Address < r.committed.through:
			r.from, err = decodeCheckpoint(record)
			return err
		}
		if err != nil {
			return err
		}
	}
}

// replay applies the records since the checkpoint. After a power failure those
// that no commit covers may speak of changes that never reached the disk, and go.
func (r *recovery) replay() error {
	for _, c := range r.consumers {
		c.pos = r.from.Consumers[c.ID]
	}
	for _, intent := range r.from.Intents {
		r.intents[intent] = struct{}{}
	}
	r.epochs.last = r.committed.epoch
	r.lastSeen = r.committed.horizon + format.Time(recordingLag)
	var void []llog.Record
	for cursor := r.catalog.Cursor(r.from.address); ; {
		record, err := cursor.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil && r.doubtful(record) {
			record.Body = nil
			void = append(void, record)
		} else if err == nil {
			err = r.apply(record)
		}
		if err != nil {
			return err
		}
	}
	if r.last.Repaired != 0 { // Before any intent is settled, which takes a number.
		r.skipLostNumbers()
	}
	r.updateWanted()
	return r.catalog.Void(void)
}

func (r *recovery) doubtful(record llog.Record) bool {
	// A repair that lost anything after the last commit may have lost a later one.
	if !r.lostCache || record.Address < r.committed.through || r.last.Repaired > r.committed.through {
		return false
	}
	return record.Type == recEntry || record.Type == recSettled || record.Type == recCheckpoint ||
		(record.Type == recIntent && !r.last.Sync)
}

func (r *recovery) apply(record llog.Record) error {
	switch record.Type {
	case recIntent:
		r.intents[Intent(record.Address)] = struct{}{}
	case recImage:
		epoch, _, err := decodeImage(record)
		r.epochs.last = max(r.epochs.last, epoch)
		return err
	case recSettled:
		intent, err := decodeSettled(record)
		delete(r.intents, intent)
		return err
	case recAck:
		a, err := decodeAck(record)
		if c := r.byID[a.id]; c != nil && err == nil {
			c.pos.acknowledge(a)
		}
		return err
	case recEntry:
		var e format.Entry
		ev, err := decodeEntry(record, &e)
		if err != nil {
			return err
		}
		delete(r.intents, ev.settles)
		r.epochs.last = max(r.epochs.last, e.Epoch)
		for i := range ev.count() {
			if t := ev.target(i); r.byID[t.id] != nil {
				r.byID[t.id].pos.add(t.seq, &e, record.Address)
			}
		}
	}
	return nil
}

// openGaps tells each consumer of the time in which it may have missed changes.
func (r *recovery) openGaps() error {
	since, reason := r.committed.horizon, ""
	consumers := slices.Clone(r.consumers)
	switch {
	case r.last.Repaired != 0:
		since, reason = 0, "the log was damaged and repaired"
	case r.now.Foreign:
		since, reason = 0, "the volume was copied or restored, so its files have new FIDs"
	case r.last.Stopped != 0:
		since, reason = r.last.Stopped, "the server was stopped"
	case !r.lostCache && r.now.Covered:
		return nil
	case !r.lostCache:
		reason = "the server died, and changes went on without it"
	case r.last.Sync:
		// Every operation is in the log, but the tree has lain open since.
		var err error
		if consumers, err = r.changedUnrecorded(); err != nil {
			return err
		}
		reason = "files were changed before the server started again"
	default:
		since, reason = max(since-format.Time(writeback), 0), r.past.Cause
	}
	// Only the tidy stop is no news to the administrator.
	if len(consumers) > 0 && (r.last.Stopped == 0 || since == 0) {
		r.cfg.Notify(fmt.Sprintf("%s; feeds got a gap and a rescan", reason))
	}
	return r.write(llog.NeedVital, func() {
		for _, c := range consumers {
			if c.pos.Aborted {
				c.pos.missSince(since)
			} else {
				r.addGap(c, since, reason)
			}
		}
	})
}

// skipLostNumbers lets readers pass the entries that a repair lost. If it lost
// part of what was replayed, the last number is not known, and must not be used
// again: no consumer has had more entries than the log has had addresses.
func (r *recovery) skipLostNumbers() {
	// A repair of the definitions can bring back a consumer that the log has forgotten.
	revived := slices.ContainsFunc(r.consumers, func(c *Consumer) bool { _, known := r.from.Consumers[c.ID]; return !known })
	for _, c := range r.consumers {
		if r.last.Repaired > r.from.address || revived {
			if c.pos.Pending() == 0 {
				c.pos.Cursor = r.epochs.end
			}
			c.pos.Last = max(c.pos.Last, format.Seq(r.epochs.end))
		}
		c.pos.Lost, c.pos.Exempt = c.pos.Last, c.pos.Last
	}
}

// syncTree makes the changes durable that a killed server recorded and did not commit.
func (r *recovery) syncTree() error {
	if r.last.Stopped != 0 || r.lostCache || len(r.consumers) == 0 {
		return nil
	}
	var e format.Entry
	for cursor := r.catalog.Cursor(r.committed.through); ; {
		record, err := cursor.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil && record.Type == recEntry {
			_, err = decodeEntry(record, &e)
			r.epochs.touch(e.Parent)
			r.epochs.touch(e.OldParent)
		}
		if err != nil {
			return err
		}
	}
}

// settleIntents gives each operation that was under way its outcome. Open files
// are closed last, under the names that those operations left them.
func (r *recovery) settleIntents() error {
	if err := r.settleEach(func(e *format.Entry) bool { return e.Type != format.TypeClose }); err != nil {
		return err
	}
	return r.settleEach(func(*format.Entry) bool { return true })
}

func (r *recovery) settleEach(due func(*format.Entry) bool) error {
	unsettled := maps.Clone(r.intents)
	for _, intent := range r.now.OpenFiles {
		delete(unsettled, intent)
	}
	cursor := r.catalog.Cursor(0)
	for _, intent := range slices.Sorted(maps.Keys(unsettled)) {
		cursor.Seek(llog.Address(intent))
		record, err := cursor.Next()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if Intent(record.Address) != intent || record.Type != recIntent { // A repair lost it.
			delete(r.intents, intent)
			continue
		}
		var e format.Entry
		ev, err := decodeEntry(record, &e)
		if err == nil && ev.count() == 0 {
			r.noteOriginated(Obligation{intent, e})
		} else if err == nil && due(&e) {
			err = r.settle(intent, ev, e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
