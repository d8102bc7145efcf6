package replica

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Only batches may change a replica, or a fileset that is lent. But while no mount covers the
// files, they are exposed and anyone can. So each start after such a time looks at their ctimes.

// noteExposure stores that a link's files must be looked at. It precedes the mount, so that no
// crash can make a later start skip the check.
func noteExposure(cursors *cursor.Table, l *link, past changelog.Past) error {
	state := l.state.get()
	onlyBatchesWrite := state.permits.master.Lent()
	if l.toMaster {
		onlyBatchesWrite = !state.record.Permit.Exists()
	}
	stayedCovered := past.Covered && !past.Broken
	if !onlyBatchesWrite || stayedCovered {
		return nil
	}
	return cursors.SetReceipt(l.id, func(r *cursor.Receipt) {
		if r.At == 0 { // Nothing has been received yet.
			return
		}
		r.Exposed = true
		if past.Broken && l.toMaster {
			r.Doubt = true
		}
	})
}

// exposureCheck looks at the files that noteExposure has noted. It precedes each connection's batches.
type exposureCheck struct {
	link    *link
	cursors *cursor.Table
	notify  func(string)
}

// onReplica has every file compared with the master's if any has been changed.
func (c *exposureCheck) onReplica() error {
	return c.run(func(format.Time) error {
		c.notify("the replica's files may have been changed while it was not mounted; " +
			"all are compared with the master's")
		return doubtTree(c.cursors, c.link.id)
	})
}

// onMaster has the holder's work checked for conflicts if any file has been changed.
func (c *exposureCheck) onMaster(lender *lender) error {
	return c.run(func(since format.Time) error {
		c.notify("fileset " + format.Quote(c.link.members.set.Name) +
			" may have been changed while it was not mounted, so replica " +
			format.Quote(c.link.name) + " must hand its permit back")
		return lender.feed(permit.Touched{Since: since})
	})
}

// run calls onChange if it finds a change. The note is dropped only after that has succeeded.
func (c *exposureCheck) run(onChange func(since format.Time) error) error {
	receipt := c.cursors.Receipt(c.link.id)
	if !receipt.Exposed {
		return nil
	}
	changed, err := c.link.members.changedAfter(receipt.At)
	if err != nil {
		return err
	}
	if changed {
		if err := onChange(receipt.At); err != nil {
			return err
		}
	}
	return c.cursors.SetReceipt(c.link.id, func(r *cursor.Receipt) { r.Exposed = false })
}

// doubtTree makes the next batch from a peer compare every file.
func doubtTree(cursors *cursor.Table, peer journal.PeerID) error {
	return cursors.SetReceipt(peer, func(r *cursor.Receipt) { r.Doubt = true })
}
