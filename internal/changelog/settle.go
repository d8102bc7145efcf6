package changelog

// This is how recovery settles the intents of operations that were under way at a crash.

import (
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// settleIntents gives each operation that was under way its outcome. Open files
// are closed last, under the names that those operations left them.
func (r *recovery) settleIntents() error {
	if err := r.settleEach(func(e *format.Entry) bool { return e.Type != format.TypeClose }); err != nil {
		return err
	}
	return r.settleEach(func(*format.Entry) bool { return true })
}

// settleEach settles the intents that are due, other than obligations and files that are still open.
func (r *recovery) settleEach(due func(*format.Entry) bool) error {
	unsettled := maps.Clone(r.pins.intents)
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
			delete(r.pins.intents, intent)
			continue
		}
		var e format.Entry
		ev, err := decodeEntry(record, &e)
		if err != nil {
			return err
		}
		if ev.count() == 0 {
			r.noteObligation(Obligation{Intent: intent, Entry: e})
			continue
		}
		if !due(&e) {
			continue
		}
		if err := r.settle(intent, ev, e); err != nil {
			return err
		}
	}
	return nil
}

// settle finds out from the tree what came of an intent, and records that.
func (r *recovery) settle(intent Intent, ev storedEvent, intended format.Entry) (err error) {
	r.lastSeen = max(r.lastSeen, intended.Time)
	var entries []format.Entry
	if !r.now.Foreign {
		if entries, err = outcome(r.tree, intended); err != nil {
			return err
		}
	}
	flags := format.FlagRecovered
	if !r.treeTellsOutcomes() {
		flags |= format.FlagUncertain
	}
	return r.writer.write(llog.NeedVital, func() {
		if len(entries) == 0 {
			r.writer.addSettled(intent)
		}
		for i, e := range entries {
			e.Flags |= flags
			var settles Intent
			if i == len(entries)-1 { // In one record, or a crash between two would repeat the entry.
				settles = intent
			}
			r.writer.addEntry(r.remainingTargets(ev, e.Mask()), &e, settles)
			for _, fid := range []format.FID{e.FID, e.Parent, e.OldParent, e.Other} {
				r.explained[fid] = true
			}
		}
	})
}

// treeTellsOutcomes reports whether nothing else can have changed the tree, and no outcome was lost.
func (r *recovery) treeTellsOutcomes() bool {
	if r.last.Repaired != 0 {
		return false
	}
	if r.past.LostCache {
		return r.last.Sync
	}
	return r.now.Covered
}

// remainingTargets returns the targets of an intent that still exist, and take an entry with this mask.
func (r *recovery) remainingTargets(ev storedEvent, mask format.Mask) (targets []target) {
	for i := range ev.count() {
		t := ev.target(i)
		t.consumer = r.byID[t.id]
		if c := t.consumer; c != nil && !c.pos.Aborted && c.Policy.Mask&mask != 0 {
			targets = append(targets, t)
		}
	}
	return targets
}

// noteObligation keeps only the last form of each: a torn write can leave the one before.
func (r *recovery) noteObligation(o Obligation) {
	i := slices.IndexFunc(r.obligations, func(other Obligation) bool { return other.Cookie == o.Cookie })
	if i < 0 {
		r.obligations = append(r.obligations, o)
		return
	}
	if old := r.obligations[i].Intent; old < o.Intent {
		r.obligations[i] = o
		delete(r.pins.intents, old)
	}
}
