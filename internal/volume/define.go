package volume

import (
	"cmp"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
)

func (v *Volume) adminEvent(event format.Event, subject string, set *fileset.Set, who format.Caller) *changelog.Event {
	return &changelog.Event{
		Entry: format.Entry{Type: format.TypeAdmin, Event: event, Subject: subject, Caller: who, Path: v.cfg.Dir, FID: v.tree.Root},
		Set:   set,
	}
}

// redefine changes filesets or feeds between two operations, and records that as
// events. then, if not nil, follows the recording. It needs v.defining.
func (v *Volume) redefine(events []*changelog.Event, change, then func() error) error {
	if len(events) == 0 {
		return nil
	}
	err := v.log.Redefine(func() error {
		intent, err := v.log.Intend(events[0])
		// A feed must go even from a log that has failed, as that may be what mends it.
		if err != nil && events[0].Event != format.EventFeedDestroy {
			return err
		}
		if err := change(); err != nil {
			return cmp.Or(err, v.log.Finish(changelog.Step{Settles: intent}))
		}
		for some := range slices.Chunk(events, 128) {
			steps := make([]changelog.Step, len(some))
			for i, ev := range some {
				steps[i], intent = changelog.Step{Event: ev, Settles: intent}, 0
			}
			_ = v.log.Finish(steps...) // The change stands, and status tells that the log has failed.
		}
		if then != nil {
			return then()
		}
		return nil
	})
	return cmp.Or(err, v.capture.Redefined())
}
