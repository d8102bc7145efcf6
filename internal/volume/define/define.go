// Package define changes what a running volume is defined to do: its filesets, feeds and changelog
// users, its undo and its marks. It also runs rollbacks, which no such change may overlap.
//
// Each change is planned under one lock, and then made by redefine. That records its intent and stores
// it while operations go on, and pauses them only to put it in force and record its entries. So every
// consumer sees it at the same place in the log, and no writer waits for the store. Who may ask for a
// change is the caller's business.
package define

import (
	"cmp"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/undo"
)

// eventsPerWrite bounds what one write to the log holds, as a change may have an event for each of
// a million members.
const eventsPerWrite = 128

// Service changes the definitions of one volume. It is safe for concurrent use.
type Service struct {
	// Lock is held over each change from its plan to its entries, and over each rollback. Replicas
	// and moves take it too.
	Lock *lockorder.Mutex[lockorder.Definitions]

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

// change is one change to the definitions. Its steps run in the order of its fields, and any of
// them may be nil.
type change struct {
	// events record it. The first is also its intent. With none there is nothing to do.
	events []*changelog.Event
	// store makes it durable, while operations go on. A crash from then on lets it take effect
	// at the next start.
	store func() error
	// apply makes it take effect, and afterEntries follows its recording. Operations are paused
	// over both, so neither may use the store.
	apply, afterEntries func() error
	// finish stores what could be known only during the pause.
	finish func() error
}

// run calls a step of a change, if the change has it.
func run(step func() error) error {
	if step == nil {
		return nil
	}
	return step()
}

// infallible makes a step of what cannot fail.
func infallible(do func()) func() error {
	return func() error {
		do()
		return nil
	}
}

// redefine makes a change between two operations, and records it. The caller holds s.Lock.
func (s *Service) redefine(c change) error {
	if len(c.events) == 0 {
		return nil
	}
	intent, err := s.Log.Intend(c.events[0])
	// A feed must go even from a log that has failed, as that may be what lets the log recover.
	if err != nil && c.events[0].Event != format.EventFeedDestroy {
		return err
	}
	if err := run(c.store); err != nil {
		return cmp.Or(err, s.Log.Finish(changelog.Step{Settles: intent}))
	}
	err = s.Log.Redefine(func() error { return s.applyAndRecord(c, intent) })
	// The capture comes first, as it must see at once what a new feed wants.
	captureErr := s.Capture.Redefined()
	if err != nil {
		return err
	}
	return cmp.Or(run(c.finish), captureErr)
}

// applyAndRecord runs while operations are paused.
func (s *Service) applyAndRecord(c change, intent changelog.Intent) error {
	if err := run(c.apply); err != nil {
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
	return run(c.afterEntries)
}

// oneEvent returns the events of a change that has only one.
func (s *Service) oneEvent(event format.Event, subject string, set *fileset.Set, who format.Caller) []*changelog.Event {
	return []*changelog.Event{s.Events.New(event, subject, set, who)}
}
