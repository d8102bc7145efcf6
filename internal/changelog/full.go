package changelog

// This is what the reclaimer does for a full disk.

import (
	"slices"
	"time"

	"github.com/llfeed/llfeed/internal/llog"
)

const (
	// readerPatience is how long a deletion waits for readers to consume, and so make room.
	readerPatience = time.Second
	// readerPoll is how often it looks whether they have.
	readerPoll = 20 * time.Millisecond
)

// retryAfterReclaiming recycles what has been consumed, and tries again to record something that
// has found no room. Nothing commits while records are held, so readers get a moment to catch up
// before it comes to that.
func (r *reclaimer) retryAfterReclaiming(record func() error) error {
	deadline := time.Now().Add(readerPatience)
	for {
		// An error of these two makes record fail as well, or does not matter to it.
		_ = r.committer.commit()
		_ = r.reclaim()
		err := record()
		if !llog.IsFull(err) || !r.readersMayMakeRoom() {
			return err
		}
		if time.Now().After(deadline) {
			r.readersLag.Store(true)
			return err
		}
		time.Sleep(readerPoll)
	}
}

func (r *reclaimer) readersMayMakeRoom() bool {
	return !r.catalog.Holding() && !r.readersLag.Load() && r.firstUnread() != 0
}

// dropAbandoned drops the logs that only destroyed consumers have needed. It goes by the
// last checkpoint, so it makes room even when no other can commit.
func (r *reclaimer) dropAbandoned() error {
	last := r.committer.committedCheckpoint()
	if last == nil {
		return nil
	}
	remaining := *last
	remaining.Consumers = map[ConsumerID]Position{}
	r.mu.Lock()
	for _, c := range r.consumers.all {
		remaining.Consumers[c.ID] = last.Consumers[c.ID]
	}
	r.mu.Unlock()
	earlier := slices.DeleteFunc(r.catalog.Logs(), func(info llog.LogInfo) bool { return info.ID >= last.address.Log() })
	return r.dropUnneeded(earlier, &remaining)
}

// repeatRefusedSweeps makes the next round repeat the sweeps that found no room. It waits for
// room, since each round writes a checkpoint, which would drain the reserve.
func (r *reclaimer) repeatRefusedSweeps() {
	if len(r.refused) == 0 {
		return
	}
	r.schedule.due.raise()
	if r.fs.Full() {
		return
	}
	for _, id := range r.refused {
		if _, listed := r.swept[id]; listed {
			r.swept[id] = 0
		}
	}
	r.refused = nil
}

// restoreReserve restores the reserve and the run file, and asks for more rounds until it can.
func (r *reclaimer) restoreReserve() (err error) {
	whole := r.catalog.FillReserve()
	if whole {
		r.readersLag.Store(false)
	}
	if r.run.withdrawn.Load() && !r.catalog.Holding() {
		err = r.run.save()
	}
	if !whole || r.run.withdrawn.Load() {
		r.schedule.due.raise()
	}
	return err
}

// spaceProblems says what a lack of space means now, a sentence each.
func (r *reclaimer) spaceProblems() []string {
	full := !r.catalog.FillReserve() || r.fs.Full() || r.run.unsaved.Load()
	switch {
	case r.catalog.Holding(): // Acknowledgements are held too, so consuming frees nothing.
		return []string{
			"the log's disk is full; free some space, or destroy a feed that has a backlog",
			"the newest entries are held in memory, and reach feeds once the log's disk has room; " +
				"stopping the server before that gives a gap",
		}
	case full:
		return []string{"the log's disk is full; free some space, or consume or destroy a feed"}
	case r.run.commitFailed.Load(): // With --state, the tree's disk can be full alone.
		return []string{"a disk has had no room for a sync, so feeds get no new entries; free some space"}
	}
	return nil
}
