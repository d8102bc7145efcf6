package restore

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// adopt is repair for a batch. It adds the entries that the sender's feeds had for a file's
// contents: a write for a file that arrives whole, and the close that finished it.
func (r *runner) adopt(job repair) error {
	f := job.file
	arrived := r.plan.staged[f.FID] != ""
	if !arrived || f.Attrs.IsDir() {
		if err := r.repair(job); err != nil {
			return err
		}
	}

	written := arrived && f.Attrs.Size > 0
	closed := f.Flags.Has(journal.Closes)
	if f.Attrs.Kind() != unix.S_IFREG || (!written && !closed) {
		return nil
	}
	if !r.log.Wants(changelog.WriterMask) && !r.journal.Followed() {
		return nil
	}
	return r.withName(job.link, func(n journal.Name) error {
		if n.Before == nil {
			return nil
		}
		var steps []changelog.Step
		if written {
			steps = append(steps, changelog.Step{Event: r.event(format.TypeWrite, n.Before, n.Place)})
		}
		if closed {
			ev := r.event(format.TypeClose, n.Before, n.Place)
			ev.Flags |= format.FlagFinished
			steps = append(steps, changelog.Step{Event: ev})
			r.journal.Closed(r.actor.Origin, n.Before, job.link)
		}
		return r.log.Finish(steps...)
	})
}
