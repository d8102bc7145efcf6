package replica

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// Only batches may change a replica, or a fileset that is lent. While no mount covers the
// files anyone can, so each start after that looks at their ctimes.

// noteExposure precedes the mount, so that no crash can skip the look.
func (l *link) noteExposure() error {
	past, p := l.cfg.Log.Past(), l.record.Permit
	receiving := (l.toMaster && p.ID == 0) || (!l.toMaster && p.lent())
	if !receiving || (past.Covered && !past.Broken) {
		return nil
	}
	return l.cfg.Undo.SetReceipt(l.id, func(r *undo.Receipt) {
		if r.At != 0 {
			r.Exposed, r.Doubt = true, r.Doubt || (past.Broken && l.toMaster)
		}
	})
}

// checkUntouched precedes each connection's batches.
func (l *link) checkUntouched() error {
	receipt := l.cfg.Undo.Receipt(l.id)
	if !receipt.Exposed {
		return nil
	}
	touched, err := l.changedAfter(receipt.At)
	switch {
	case err != nil || !touched:
	case l.toMaster:
		l.cfg.Store.Notify("the replica's files may have been changed while it was not mounted; all are compared with the master's")
	default:
		l.cfg.Store.Notify("fileset " + format.Quote(l.set.Name) + " may have been changed while it was not mounted, so replica " +
			format.Quote(l.name) + " must hand its permit back")
		err = l.update(func(r *record) error {
			if r.Permit.ID != 0 && r.Permit.Touched == 0 {
				r.Permit.Touched = receipt.At
			}
			return nil
		}, nil)
	}
	if err != nil {
		return err
	}
	return l.cfg.Undo.SetReceipt(l.id, func(r *undo.Receipt) { r.Exposed, r.Doubt = false, r.Doubt || (touched && l.toMaster) })
}

func (l *link) changedAfter(at format.Time) (touched bool, err error) {
	t, tops := l.cfg.Tree, l.set.Included()
	if l.set.IsGlobal() {
		tops = []format.FID{t.Root}
	}
	for i := 0; i < len(tops) && err == nil && !touched; i++ {
		top, statErr := t.Stat(tops[i])
		if touched = statErr == nil && top.Changed() > at; !top.IsDir() {
			continue
		}
		err = t.Walk(l.ctx, top.FID, func(_ format.FID, dir int, entries []tree.Dirent) error {
			for i := 0; i < len(entries) && !touched; i++ {
				f, err := t.StatAt(dir, entries[i].Name)
				touched = err != nil || f.Changed() > at
			}
			return nil
		})
	}
	return touched, err
}
