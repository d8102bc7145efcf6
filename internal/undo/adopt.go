package undo

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
)

// adopt is repair for a batch. It adds the entries that the sender's feeds had for a
// file's contents: a write for one that arrives whole, and the close that finished it.
func (r *runner) adopt(job repair) error {
	arrived := r.staged[job.FID] != ""
	if !arrived || job.Attrs.isDir() {
		if err := r.repair(job); err != nil {
			return err
		}
	}
	log := r.undo.cfg.Log
	written, closed := arrived && job.Attrs.Size > 0, job.Flags&closes != 0
	if job.Attrs.Kind() != unix.S_IFREG || !written && !closed || !log.Wants(changelog.WriterMask) && !r.undo.Journaling() {
		return nil
	}
	return r.at(job.link, func(n Name) error {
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
			r.undo.noteClose(n.Before, n.link(), r.Origin)
		}
		return log.Finish(steps...)
	})
}
