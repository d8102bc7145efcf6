package journal

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

// storedSegments is the Section of the State that lists the segments.
type storedSegments struct {
	List SegmentList `json:"segments"`
	Last SegmentID   `json:"last_segment"`
	// Unsynced is set while changes may be on the disk without their images.
	Unsynced bool `json:"unsynced,omitempty"`
}

// Segments keeps the list of segments, and tells the log which records are still needed.
type Segments struct {
	log        *changelog.Log
	tree       *tree.Tree
	dir        *Dir
	state      *State
	activity   *Activity
	maxRecords int64

	// inUse is held shared from an operation's images to its end.
	inUse lockorder.RWMutex[lockorder.Segments]
	// onDisk has the segments that have a directory, the newest first.
	onDisk atomic.Pointer[[]SegmentID]
	// pinned says that there are pins, so that all old data must be kept.
	pinned atomic.Bool
	drops  atomic.Uint64

	// mu guards the rest, and the fields of each Segment.
	mu      lockorder.Mutex[lockorder.SegmentList]
	stored  storedSegments
	section *Section[storedSegments]
	// current is the segment that takes more, or nil.
	current *Segment
	// ready says that the committed state lists current, and has Unsynced set.
	ready bool
	// version counts the changes that have cleared ready.
	version uint64
	// dropping has the segments that only the committed state still lists.
	dropping SegmentList
	pins     []*Pin
	// peersFrom is the first record that the replicas need.
	peersFrom llog.Address
}

// choice is the segment for an operation.
type choice struct {
	segment *Segment
	// ready is false until commitChoice has stored what the segment needs.
	ready   bool
	version uint64
}

// choose returns a segment that takes more, and stages the state that it needs. With mayEnd
// false it does not end the current one, even if that is full.
func (ss *Segments) choose(now format.Time, coverage Coverage, mayEnd bool) (choice, error) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	usable := ss.current != nil && (!mayEnd || !ss.current.full(now, coverage, ss.maxRecords))
	err := ss.makeCurrent(now, usable)
	return choice{segment: ss.current, ready: ss.ready, version: ss.version}, err
}

// commitChoice makes a choice ready. Every operation that needs the same segment waits for that.
func (ss *Segments) commitChoice(c choice) error {
	if err := ss.state.commitForOperation(); err != nil {
		return err
	}
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.version == c.version {
		ss.ready = true
	}
	ss.activity.WakeTrimmer()
	return nil
}

// makeCurrent adds a segment unless the current one is usable, and notes that changes are to come.
func (ss *Segments) makeCurrent(now format.Time, usable bool) error {
	if usable && ss.stored.Unsynced {
		return nil
	}
	if !usable {
		if err := ss.add(now); err != nil {
			return err
		}
	}
	ss.setUnsynced(true)
	return nil
}

func (ss *Segments) add(now format.Time) error {
	ss.stored.Last++
	s := &Segment{ID: ss.stored.Last, Began: now, Bytes: map[fileset.ID]int64{}}
	s.End = BoundaryNow(ss.log)
	s.First = ss.log.Catalog().End()
	writer, err := ss.dir.NewWriter(s.ID)
	if err != nil {
		return err
	}
	s.writer = writer
	ss.current = s
	ss.stored.List = append(ss.stored.List, s)
	ss.publish()
	return nil
}

func (ss *Segments) setUnsynced(unsynced bool) {
	ss.stored.Unsynced = unsynced
	ss.ready = false
	ss.version++
	ss.section.Stage(&ss.stored)
}

// publish tells those who take no lock, and the log, what is kept now.
func (ss *Segments) publish() {
	lockorder.AssertHeld[lockorder.SegmentList]()
	first := ss.peersFrom
	var ids []SegmentID
	for _, s := range slices.Concat(ss.dropping, ss.stored.List) {
		ids = append(ids, s.ID)
		first = min(first, s.First)
	}
	for _, pin := range ss.pins {
		first = min(first, pin.At.Address)
	}
	slices.Sort(ids)
	slices.Reverse(ids)
	ss.onDisk.Store(&ids)
	ss.pinned.Store(len(ss.pins) > 0)
	ss.log.KeepImages(first)
}

// Look calls look with the segments, which it must neither change nor keep.
func (ss *Segments) Look(look func(SegmentList)) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	look(ss.stored.List)
}

// HoldAnything reports whether dropping segments could free any space.
func (ss *Segments) HoldAnything() bool {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return ss.stored.List.OldestNeeded() != nil
}

// FirstAfter returns where the records that hold old data after an epoch begin, if there are any.
func (ss *Segments) FirstAfter(epoch format.Epoch) (llog.Address, bool) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, s := range ss.stored.List {
		if s.End.Epoch > epoch {
			return s.First, true
		}
	}
	return 0, false
}

// KeepForPeers keeps the records from an address on for the replicas, or none for changelog.NoImages.
func (ss *Segments) KeepForPeers(from llog.Address) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.peersFrom = from
	ss.publish()
}

// account adds a record to its segment.
func (ss *Segments) account(s *Segment, r *Record, size int, held int64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s.account(r, size, held)
}

// Unsynced reports whether a power failure could leave changes on the disk without their images.
func (ss *Segments) Unsynced() bool {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return ss.stored.Unsynced
}

// Sync makes every change so far durable together with its images. On a full disk it leaves
// them unsynced, to be tried again.
func (ss *Segments) Sync() error {
	// The operations that are under way end first.
	ss.inUse.Lock()
	unsynced := ss.Unsynced()
	last := ss.activity.Last()
	ss.inUse.Unlock()
	if !unsynced {
		return nil
	}

	err := errors.Join(ss.tree.Sync(), ss.log.Commit())
	if llog.IsFull(err) {
		return nil
	}
	if err != nil {
		return err
	}
	ss.mu.Lock()
	if ss.activity.Last() == last {
		ss.setUnsynced(false)
	}
	ss.mu.Unlock()
	return ss.Commit()
}

// Commit stores the segments' sizes, and all else that is staged, as State.CommitOrDefer does.
func (ss *Segments) Commit() error {
	ss.mu.Lock()
	ss.section.Stage(&ss.stored)
	ss.mu.Unlock()
	if err := ss.state.CommitOrDefer(); err != nil {
		return err
	}
	// The log frees no record while a commit is deferred, so it must be told again.
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.publish()
	return nil
}

func (ss *Segments) close() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, s := range ss.stored.List {
		s.writer.Close()
	}
	ss.onDisk.Store(new([]SegmentID))
}
