package changelog

import (
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// MaxEpoch keeps epochs exact as JSON numbers, with room to grow.
const MaxEpoch = 1 << 52

// namingMask has the events that change a directory's names.
const namingMask = format.MaskCreate | format.MaskDelete | format.MaskLink | format.MaskRename

// epochs numbers the epochs, and collects what the next commit must do.
type epochs struct {
	commits schedule // of the committer's loop; it needs no lock

	open format.Epoch // 0 until something needs its number
	last format.Epoch // the greatest so far, including those that other volumes have told of

	// These describe what has been appended since the last commit began.
	uncommitted bool
	entries     int
	dirs        map[format.FID]struct{} // whose names have changed
}

// number returns the open epoch, and opens one if need be.
func (es *epochs) number() format.Epoch {
	if es.open == 0 {
		es.open = max(es.last+1, clockEpoch())
		es.last = es.open
	}
	return es.open
}

// clockEpoch returns the least number that an epoch which begins now can have.
func clockEpoch() format.Epoch { return format.Epoch(time.Now().UnixMilli()) }

// join puts an entry into the open epoch.
func (es *epochs) join(e *format.Entry) format.Epoch {
	if e.Mask()&namingMask != 0 || e.Flags&format.FlagRescan != 0 {
		es.syncAtCommit(e.Parent)
		es.syncAtCommit(e.OldParent)
	}
	return es.number()
}

// syncAtCommit makes the next commit sync a directory, unless dir is zero.
func (es *epochs) syncAtCommit(dir format.FID) {
	if es.dirs == nil {
		es.dirs = map[format.FID]struct{}{}
	}
	if !dir.IsZero() && len(es.dirs) <= tree.MaxSyncDirs {
		es.dirs[dir] = struct{}{}
	}
}

// scheduleCommit follows an append with this many entries. awaited says that a reader waits for them.
func (es *epochs) scheduleCommit(entries int, awaited bool) {
	es.entries += entries
	if !es.uncommitted {
		es.uncommitted = true
		es.commits.due.raise()
	}
	if awaited {
		es.commits.hurry.raise()
	}
}

// close ends the open epoch for a commit, and returns the directories that the commit must sync.
func (es *epochs) close() (dirs []format.FID) {
	dirs = slices.Collect(maps.Keys(es.dirs))
	es.open = 0
	es.uncommitted = false
	es.entries = 0
	es.dirs = nil
	return dirs
}

// observe makes later records belong to a greater epoch than this one.
func (es *epochs) observe(epoch format.Epoch) {
	if es.open <= epoch {
		es.open = 0
	}
	if epoch > es.last {
		es.last = epoch
		es.scheduleCommit(0, false)
	}
}

// OpenEpoch returns the epoch that is taking records, or 0 if the next one begins another.
func (l *Log) OpenEpoch() format.Epoch {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epochs.open
}

// EndEpoch makes later records belong to a later epoch, without waiting for a commit.
// It returns the last epoch, which the next commit makes durable.
func (l *Log) EndEpoch() format.Epoch {
	l.mu.Lock()
	defer l.mu.Unlock()
	epoch := l.epochs.number()
	l.epochs.open = 0
	l.epochs.scheduleCommit(0, false)
	return epoch
}

// Epoch returns the last epoch so far, which each message to another volume carries.
func (l *Log) Epoch() format.Epoch {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epochs.last
}

// Observe makes later records belong to a greater epoch than one that another volume has
// told of. The next commit makes that durable.
func (l *Log) Observe(epoch format.Epoch) error {
	if epoch > MaxEpoch {
		return format.Errorf(syscall.EPROTO, "epoch %d of another volume is out of range", epoch)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.epochs.observe(epoch)
	return nil
}
