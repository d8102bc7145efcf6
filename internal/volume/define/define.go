// Package define changes what a running volume is defined to do: its filesets, feeds and changelog
// users, its undo and its marks. It also runs rollbacks, which no such change may overlap.
//
// Each change is planned under one lock, and then made by redefine: between two operations, after its
// intent, and before its entries. So every consumer sees it at the same place in the log. Who may ask
// for a change is the caller's business.
package define

import (
	"cmp"
	"slices"
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/undo"
)

// eventsPerWrite bounds what one write to the log holds, as a change may have an event for each of
// a million members.
const eventsPerWrite = 128

// Service changes the definitions of one volume. It is safe for concurrent use.
type Service struct {
	// Lock is held over each change from its plan to its entries, and over each rollback. Replicas
	// and moves take it too. A call of the control socket takes it after the volume's lock on
	// running calls. Its holder takes the lock of the capture's monitor, and any lock with a rank.
	Lock *sync.Mutex

	VolumeName string
	Abilities  capture.Abilities
	Capture    capture.Capture
	Events     Events
	Log        *changelog.Log
	Filesets   *fileset.Registry
	Feeds      *feed.Registry
	Undo       *undo.Undo
	Peers      *replica.Manager
	// Notify keeps a sentence for lfs status.
	Notify func(text string)
}

// change is one change to the definitions.
type change struct {
	// events record it. The first is also its intent. With none there is nothing to do.
	events []*changelog.Event
	// apply makes it, in the store and in memory.
	apply func() error
	// afterEntries, unless it is nil, follows the recording.
	afterEntries func() error
}

// redefine makes a change between two operations, and records it. The caller holds s.Lock.
func (s *Service) redefine(c change) error {
	if len(c.events) == 0 {
		return nil
	}
	err := s.Log.Redefine(func() error { return s.applyAndRecord(c) })
	return cmp.Or(err, s.Capture.Redefined())
}

// applyAndRecord runs while operations are paused.
func (s *Service) applyAndRecord(c change) error {
	intent, err := s.Log.Intend(c.events[0])
	// A feed must go even from a log that has failed, as that may be what lets the log recover.
	if err != nil && c.events[0].Event != format.EventFeedDestroy {
		return err
	}
	if err := c.apply(); err != nil {
		return cmp.Or(err, s.Log.Finish(changelog.Step{Settles: intent}))
	}
	for some := range slices.Chunk(c.events, eventsPerWrite) {
		steps := make([]changelog.Step, len(some))
		for i, ev := range some {
			steps[i].Event = ev
		}
		steps[0].Settles = intent
		intent = 0
		_ = s.Log.Finish(steps...) // The change stands, and status tells that the log has failed.
	}
	if c.afterEntries != nil {
		return c.afterEntries()
	}
	return nil
}

// oneEvent returns the events of a change that has only one.
func (s *Service) oneEvent(event format.Event, subject string, set *fileset.Set, who format.Caller) []*changelog.Event {
	return []*changelog.Event{s.Events.New(event, subject, set, who)}
}
