package define

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// Events makes the entries of type admin, which tell what was done to a volume. It takes no lock
// but the log's.
type Events struct {
	Tree *tree.Tree
	Log  *changelog.Log
}

// New returns an event about the volume's top directory. set is nil if it concerns no one fileset.
func (e Events) New(event format.Event, subject string, set *fileset.Set, who format.Caller) *changelog.Event {
	return &changelog.Event{
		Entry: format.Entry{
			Type: format.TypeAdmin, Event: event, Subject: subject, Caller: who, Path: e.Tree.Dir, FID: e.Tree.Root,
		},
		Set: set,
	}
}

// Announce records what has been done already, and so cannot be refused.
func (e Events) Announce(event format.Event, subject string, set *fileset.Set, who format.Caller) {
	_ = e.Log.Finish(changelog.Step{Event: e.New(event, subject, set, who)}) // Status tells that the log has failed.
}

// Refused records a request that has failed, for the feeds with FF_ERR.
func (e Events) Refused(event format.Event, subject string, who format.Caller, errno syscall.Errno) {
	ev := e.New(event, subject, nil, who)
	ev.Result = errno
	_ = e.Log.Record(llog.NeedOrdinary, changelog.Step{Event: ev}) // Nothing happened, and status tells of a full log.
}
