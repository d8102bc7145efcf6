package changelog

import (
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/llfeed/llfeed/internal/llog"
)

const (
	reclaimEvery = time.Second
	// An idle log that is larger than this is ended, so that its space can return.
	idleLogSize = 256 << 10
	// sweepStep is how far a consumer moves within a log before that is swept again.
	sweepStep = 8 << 10
	// typicalEntry is the space that an entry takes with its intent, in bytes.
	typicalEntry = 600
)

// space is the state of reclaiming.
type space struct {
	due, hurry signal
	images     llog.Address // the first that undo needs; guarded by the log's mu

	// These belong to whoever holds the log's reclaiming.
	swept   map[llog.LogID]uint64 // who pinned each log when it was last swept
	refused []llog.LogID          // those whose sweep found no room
	entries uint64                // how many had been written at the last round
}

func (l *Log) reclaimLoop() {
	for l.await(l.space.due, 0) && l.await(l.space.hurry, reclaimEvery) {
		if err := l.Reclaim(); err != nil && !llog.IsFull(err) && l.ctx.Err() == nil {
			slog.Error("cannot reclaim log space", "error", l.noteDamage(err))
		}
	}
}

// Reclaim frees the space of what has been consumed, and keeps the log within its limit.
func (l *Log) Reclaim() error {
	l.reclaiming.Lock()
	defer l.reclaiming.Unlock()
	if l.catalog.Err() != nil {
		return nil
	}
	if err := l.failUnlessFull(l.endIdleLog()); err != nil && !llog.IsFull(err) {
		return err
	}
	logs := l.catalog.Logs()
	if l.space.swept == nil {
		l.space.swept = map[llog.LogID]uint64{}
	}
	var err error
	if l.worthReclaiming(logs[:len(logs)-1]) {
		err = l.cancelConsumed(logs[:len(logs)-1])
	} else {
		err = l.syncLog() // For the acknowledgements.
	}
	if llog.IsFull(err) {
		l.space.due.raise()
		err = l.dropAbandoned()
	}
	l.sweepAgain()
	return errors.Join(err, l.regainSpace(), l.enforceMaxLog())
}

func (l *Log) endIdleLog() error {
	var entries uint64
	for _, n := range l.Stats().Entries {
		entries += n
	}
	idle := entries == l.space.entries
	l.space.entries = entries
	logs := l.catalog.Logs()
	switch {
	// On a full disk, the next log would take a spare and leave the rest of this one unused.
	case logs[len(logs)-1].Size < idleLogSize, !l.catalog.ReserveWhole():
		return nil
	case !idle:
		l.space.due.raise()
		return nil
	}
	return l.catalog.Roll(llog.NeedOrdinary)
}

// worthReclaiming reports whether a checkpoint would let any ended log shrink.
func (l *Log) worthReclaiming(ended []llog.LogInfo) bool {
	now := &checkpoint{Consumers: map[ConsumerID]Position{}}
	l.mu.Lock()
	for _, c := range l.consumers {
		now.Consumers[c.ID] = c.pos
	}
	now.Intents, now.images = slices.Sorted(maps.Keys(l.intents)), l.space.images
	l.mu.Unlock()
	unread := l.firstToKeepWhole()
	return slices.ContainsFunc(ended, func(info llog.LogInfo) bool {
		pins := now.pins(info.ID)
		if _, known := l.space.swept[info.ID]; !known && info.Swept { // By an earlier run.
			l.space.swept[info.ID] = pins
		}
		return pins == 0 || (info.ID < unread && l.space.swept[info.ID] != pins)
	})
}

// pins sums up who may need records of a log; it is 0 if nobody does.
func (cp *checkpoint) pins(id llog.LogID) uint64 {
	var sum uint64
	add := func(words ...uint64) {
		h := fnv.New64a()
		h.Write(appendWords(nil, words...))
		sum += h.Sum64()
	}
	for consumer, pos := range cp.Consumers {
		if pos.Pending() > 0 && pos.Cursor.Log() <= id {
			add(uint64(consumer), uint64(max(pos.Cursor, llog.MakeAddress(id, 0)).Index()/sweepStep))
		}
	}
	if slices.ContainsFunc(cp.Intents, func(i Intent) bool { return llog.Address(i).Log() == id }) {
		add(0)
	}
	if cp.images.Log() <= id {
		add(0, uint64(max(cp.images, llog.MakeAddress(id, 0))))
	}
	return sum
}

func (l *Log) cancelConsumed(ended []llog.LogInfo) error {
	cp, err := l.checkpoint()
	if err != nil {
		return err
	}
	var free []llog.LogID
	for _, info := range ended {
		if cp.pins(info.ID) == 0 {
			free = append(free, info.ID)
			delete(l.space.swept, info.ID)
		}
	}
	if err := l.catalog.Drop(free); err != nil {
		return err
	}
	return l.sweep(ended, cp)
}

// firstToKeepWhole returns the log from which on none is to be punched. A hole goes to
// whoever takes it first, while a whole log goes to the reserve. So on a full disk the
// logs that are being read are left to be dropped.
func (l *Log) firstToKeepWhole() llog.LogID {
	if unread := l.firstUnread(); unread != 0 && !l.catalog.ReserveWhole() {
		return unread
	}
	return math.MaxUint64
}

// sweep punches what is consumed out of the logs that must stay.
func (l *Log) sweep(ended []llog.LogInfo, cp *checkpoint) (err error) {
	unread := l.firstToKeepWhole()
	for _, info := range ended {
		pins := cp.pins(info.ID)
		if pins == 0 || pins == l.space.swept[info.ID] || info.ID >= unread || l.ctx.Err() != nil {
			continue
		}
		l.space.swept[info.ID] = pins // Damage is not worth a second try.
		failure := l.catalog.Cancel(info.ID, cp.consumed)
		if llog.IsFull(failure) { // Even punching can take a block.
			l.space.refused = append(l.space.refused, info.ID)
		} else {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// sweepAgain makes the next round repeat the sweeps that found no room. It waits for
// room, since each round writes a checkpoint, which would drain the reserve.
func (l *Log) sweepAgain() {
	if len(l.space.refused) == 0 {
		return
	}
	l.space.due.raise()
	if l.cfg.FS.Full() {
		return
	}
	for _, id := range l.space.refused {
		if _, listed := l.space.swept[id]; listed {
			l.space.swept[id] = 0
		}
	}
	l.space.refused = nil
}

// consumed reports whether nobody needs a record that precedes the checkpoint.
func (cp *checkpoint) consumed(r llog.Record) bool {
	switch r.Type {
	case recIntent:
		_, open := slices.BinarySearch(cp.Intents, Intent(r.Address))
		return !open
	case recImage:
		return r.Address < cp.images
	case recEntry:
		ev, err := decodeEvent(r)
		for i := range ev.count() {
			t := ev.target(i)
			if pos, exists := cp.Consumers[t.id]; exists && t.seq > pos.Acked {
				return false
			}
		}
		return err == nil
	}
	return true
}

func (l *Log) used() (bytes int64) {
	for _, info := range l.catalog.Logs() {
		bytes += info.Used
	}
	return bytes
}

// enforceMaxLog aborts the consumer with the greatest backlog while the log is
// too large. That frees nothing, so it spares those who are not to blame: any with
// a small backlog, and any that is being read and is itself within the limit.
func (l *Log) enforceMaxLog() error {
	limit := l.cfg.MaxLog
	if l.used() <= limit {
		return nil
	}
	logs := l.catalog.Logs()
	var worst *Consumer
	var most int64
	l.mu.Lock()
	for _, c := range l.consumers {
		var backlog int64
		for _, info := range logs {
			if info.ID >= c.pos.Cursor.Log() {
				backlog += info.Used
			}
		}
		backlog = min(backlog, int64(min(c.pos.Pending(), 1<<40))*typicalEntry)
		if !c.pos.Aborted && backlog > max(most, limit/16) && (!c.reader || backlog > limit) {
			worst, most = c, backlog
		}
	}
	l.mu.Unlock()
	if worst == nil {
		return nil
	}
	return l.abort(worst, fmt.Sprintf("it had the greatest backlog when the log passed --max-log, %d bytes", limit))
}
