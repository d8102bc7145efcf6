package changelog

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// writeback is how long the kernel may keep a file's data from the disk.
const writeback = time.Minute

// Past says how the previous run ended.
type Past struct {
	Stopped   format.Time // 0 unless it was stopped cleanly
	Covered   bool        // it was killed, and its mount has hidden the tree since
	LostCache bool        // what it had not synced may be gone
	Cause     string      // of that, in words
	Synced    bool        // it synced each record before its operation
	Broken    bool        // records were lost in a repair, or the files are copies
}

// Past says how the previous run ended. It is valid after Recover.
func (l *Log) Past() Past { return l.past }

// Recover brings the log in line with the tree after any kind of stop, and
// registers the consumers that exist.
func (l *Log) Recover(consumers []*Consumer, now Circumstances) error {
	last, err := loadRun(l.cfg.FS)
	if err != nil {
		return err
	}
	l.run.current = last
	l.past = last.past(now)
	l.consumers.all = consumers
	l.appender.end = l.catalog.End()
	r := &recovery{
		catalog: l.catalog, tree: l.cfg.Tree, notify: l.cfg.Notify, writer: l.writer, rescanner: l.rescanner,
		consumers: &l.consumers, epochs: &l.epochs, pins: &l.pins,
		last: last, now: now, past: l.past,
		byID: map[ConsumerID]*Consumer{}, from: &checkpoint{}, explained: map[format.FID]bool{},
	}
	if err := r.run(); err != nil {
		return err
	}
	l.obligations = r.obligations
	l.reclaimer.schedule.due.raise()
	l.rescans.due.raise()
	if now.HandedOver && l.past.Covered {
		// Users are waiting, and the run file is true as it is. Checkpoint must precede Start.
		l.epochs.uncommitted = true
		return nil
	}
	if err := l.committer.checkpointOrHold(); err != nil {
		return err
	}
	l.run.current = run{Boot: now.Boot, Mounts: now.Mounts, Sync: l.cfg.Sync}
	return l.run.save()
}

// recovery is one start's work. Nothing in it is undone by doing it again, and the run file
// changes only after it, so it can be interrupted anywhere. Nothing else uses the log meanwhile,
// so it changes the log's state without the mutex.
type recovery struct {
	catalog   *llog.Catalog
	tree      *tree.Tree
	notify    func(text string)
	writer    *writer
	rescanner *rescanner
	consumers *consumerSet
	epochs    *epochs
	pins      *pins

	last run
	now  Circumstances
	past Past

	// The rest is what it has found so far.
	byID        map[ConsumerID]*Consumer
	committed   commit              // the last commit record; zero in a new log
	from        *checkpoint         // the last one that is committed; empty in a new log
	lastSeen    format.Time         // no recorded operation began later
	explained   map[format.FID]bool // the files that its own entries are about
	obligations []Obligation
}

func (r *recovery) run() error {
	for _, c := range r.consumers.all {
		r.byID[c.ID] = c
	}
	if err := r.findCheckpoint(); err != nil {
		return err
	}
	if err := r.replay(); err != nil {
		return err
	}
	r.logStart()
	if err := r.settleIntents(); err != nil {
		return err
	}
	if err := r.openGaps(); err != nil {
		return err
	}
	return r.syncUncommittedNames()
}

// findCheckpoint walks back to the last commit, and on to a checkpoint that it covers.
func (r *recovery) findCheckpoint() error {
	cursor := r.catalog.Cursor(r.catalog.End())
	for {
		record, err := cursor.Prev()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if record.Type == recCheckpoint && record.Address < r.committed.through {
			r.from, err = decodeCheckpoint(record)
			return err
		}
		if record.Type == recCommit && r.committed.through == 0 {
			if r.committed, err = decodeCommit(record); err != nil {
				return err
			}
		}
	}
}

// eachRecord visits the records from an address to the end of the log.
func (r *recovery) eachRecord(from llog.Address, visit func(llog.Record) error) error {
	cursor := r.catalog.Cursor(from)
	for {
		record, err := cursor.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := visit(record); err != nil {
			return err
		}
	}
}

// replay applies the records since the checkpoint, and voids the doubtful ones.
func (r *recovery) replay() error {
	for _, c := range r.consumers.all {
		c.pos = r.from.Consumers[c.ID]
	}
	for _, intent := range r.from.Intents {
		r.pins.intents[intent] = struct{}{}
	}
	r.epochs.last = r.committed.epoch
	r.lastSeen = r.committed.horizon + format.Time(recordingLag)
	var doubtful []llog.Record
	err := r.eachRecord(r.from.address, func(record llog.Record) error {
		if !r.isDoubtful(record) {
			return r.apply(record)
		}
		record.Body = nil // It is valid only until the next read.
		doubtful = append(doubtful, record)
		return nil
	})
	if err != nil {
		return err
	}
	if r.last.Repaired != 0 { // Before any intent is settled, which takes a number.
		r.skipLostNumbers()
	}
	r.consumers.summarise()
	return r.catalog.Void(doubtful)
}

// isDoubtful reports whether a record may speak of a change that never reached the disk. After
// a power failure that is so for those that no commit covers.
func (r *recovery) isDoubtful(record llog.Record) bool {
	// A repair that lost anything after the last commit may have lost a later one.
	mayBeCommitted := record.Address < r.committed.through || r.last.Repaired > r.committed.through
	if !r.past.LostCache || mayBeCommitted {
		return false
	}
	switch record.Type {
	case recEntry, recSettled, recCheckpoint:
		return true
	case recIntent:
		return !r.last.Sync
	}
	return false
}

// apply does to the state in memory what writing a record did.
func (r *recovery) apply(record llog.Record) error {
	switch record.Type {
	case recIntent:
		r.pins.intents[Intent(record.Address)] = struct{}{}
	case recImage:
		epoch, _, err := decodeImage(record)
		r.epochs.last = max(r.epochs.last, epoch)
		return err
	case recSettled:
		intent, err := decodeSettled(record)
		delete(r.pins.intents, intent)
		return err
	case recAck:
		a, err := decodeAck(record)
		if c := r.byID[a.id]; c != nil && err == nil {
			c.pos.acknowledge(a)
		}
		return err
	case recEntry:
		return r.applyEntry(record)
	}
	return nil
}

func (r *recovery) applyEntry(record llog.Record) error {
	var e format.Entry
	ev, err := decodeEntry(record, &e)
	if err != nil {
		return err
	}
	delete(r.pins.intents, ev.settles)
	r.epochs.last = max(r.epochs.last, e.Epoch)
	for i := range ev.count() {
		t := ev.target(i)
		if c := r.byID[t.id]; c != nil {
			c.pos.add(t.seq, &e, record.Address)
		}
	}
	return nil
}

// skipLostNumbers lets readers pass the entries that a repair lost. If it lost
// part of what was replayed, the last number is not known, and must not be used
// again: no consumer has had more entries than the log has had addresses.
func (r *recovery) skipLostNumbers() {
	// A repair of the definitions can bring back a consumer that the log has forgotten.
	revived := slices.ContainsFunc(r.consumers.all, func(c *Consumer) bool {
		_, known := r.from.Consumers[c.ID]
		return !known
	})
	lastIsUnknown := r.last.Repaired > r.from.address || revived
	end := r.catalog.End()
	for _, c := range r.consumers.all {
		if lastIsUnknown {
			if c.pos.Pending() == 0 {
				c.pos.Cursor = end
			}
			c.pos.Last = max(c.pos.Last, format.Seq(end))
		}
		c.pos.Lost = c.pos.Last
		c.pos.Exempt = c.pos.Last
	}
}

// logStart logs a start that follows anything but a clean stop.
func (r *recovery) logStart() {
	isNewLog := r.committed.through == 0
	after := "the server died"
	switch {
	case r.last.Repaired != 0:
		after = "a repair"
	case r.last.Stopped != 0 || r.now.HandedOver || isNewLog:
		return
	case r.past.LostCache:
		after = "a failure of the power or the disk"
	}
	slog.Info("recovering", "after", after, "epoch", uint64(r.committed.epoch),
		"unsettled", len(r.pins.intents), "feeds", len(r.consumers.all))
}

// openGaps tells each consumer of the time in which it may have missed changes.
func (r *recovery) openGaps() error {
	all := r.consumers.all
	horizon := r.committed.horizon
	switch {
	case r.last.Repaired != 0:
		return r.openGap(all, 0, "the log was damaged and repaired")
	case r.now.Foreign:
		return r.openGap(all, 0, "the volume was copied or restored, so its files have new FIDs")
	case r.last.Stopped != 0:
		return r.openGap(all, r.last.Stopped, "the server was stopped")
	case r.past.Covered:
		return nil
	case !r.past.LostCache:
		return r.openGap(all, horizon, "the server died, and changes went on without it")
	case !r.last.Sync:
		return r.openGap(all, max(horizon-format.Time(writeback), 0), r.past.Cause)
	}
	// Every operation is in the log, but the tree has lain open since.
	affected, err := r.withUnrecordedChanges()
	if err != nil {
		return err
	}
	return r.openGap(affected, horizon, "files were changed before the server started again")
}

func (r *recovery) openGap(consumers []*Consumer, since format.Time, reason string) error {
	// The gap of a clean stop is no news to the administrator.
	expected := r.last.Stopped != 0 && since != 0
	if len(consumers) > 0 && !expected {
		r.notify(fmt.Sprintf("%s; feeds got a gap and a rescan", reason))
	}
	return r.writer.write(llog.NeedVital, func() {
		for _, c := range consumers {
			if c.pos.Aborted {
				c.pos.missSince(since)
			} else {
				r.writer.addGap(c, since, reason)
			}
		}
	})
}

// withUnrecordedChanges returns the consumers that have a file whose ctime no record explains.
func (r *recovery) withUnrecordedChanges() (affected []*Consumer, err error) {
	var s *scan
	s = r.rescanner.newScan(func(ev *Event, targets []target) {
		if r.explained[ev.FID] {
			return
		}
		for _, t := range targets {
			affected = append(affected, t.consumer)
			delete(s.since, t.consumer)
		}
	})
	for _, c := range r.consumers.all {
		s.since[c] = r.lastSeen + tree.ClockSlack + 1 // The scan allows for the slack, which here is on our side.
	}
	err = s.everything()
	return affected, err
}

// syncUncommittedNames has the next commit make the changes durable that a killed server
// recorded and did not commit.
func (r *recovery) syncUncommittedNames() error {
	wasKilled := r.last.Stopped == 0 && !r.past.LostCache
	if !wasKilled || len(r.consumers.all) == 0 {
		return nil
	}
	var e format.Entry
	return r.eachRecord(r.committed.through, func(record llog.Record) error {
		if record.Type != recEntry {
			return nil
		}
		if _, err := decodeEntry(record, &e); err != nil {
			return err
		}
		r.epochs.syncAtCommit(e.Parent)
		r.epochs.syncAtCommit(e.OldParent)
		return nil
	})
}
