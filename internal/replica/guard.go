package replica

import (
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// setGuard makes the master's users unable to change a link's fileset, or able again.
func (l *link) setGuard(on bool) {
	if l.mount != nil && !on {
		l.mount.AwaitRefresh()
	}
	l.outside.Clear()
	l.cfg.Log.PauseOperations()
	defer l.cfg.Log.ResumeOperations()
	lent := slices.DeleteFunc(slices.Clone(*l.lent.Load()), func(other *link) bool { return other == l })
	if on {
		lent = append(lent, l)
	}
	l.lent.Store(&lent)
}

func (m *Manager) Guarding() bool { return m.master.Load() != nil || len(*m.lent.Load()) > 0 }

// mayWrite judges a change to a replica's file, or to the names in a directory.
func (l *link) mayWrite(fid format.FID) (mount.Term, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cfg.Clock() >= l.lease.until {
		return 0, syscall.EROFS
	}
	if l.lease.scaffolds[fid] {
		return l.lease.term, syscall.EROFS
	}
	return l.lease.term, nil
}

func (m *Manager) Term() (term mount.Term) {
	if l := m.master.Load(); l != nil {
		l.look(func() { term = l.lease.term })
	}
	return term
}

func (m *Manager) MayName(place tree.Place, files ...format.FID) error {
	if l := m.master.Load(); l != nil {
		_, err := l.mayWrite(place.Parent())
		return err
	}
	for _, l := range *m.lent.Load() {
		if slices.ContainsFunc(files, func(fid format.FID) bool { return l.set.Contains(fid, place.Above) }) {
			return syscall.EROFS
		}
	}
	return nil
}

func (m *Manager) MayChange(fid format.FID, place tree.Place, linked bool) (mount.Term, error) {
	if l := m.master.Load(); l != nil {
		return l.mayWrite(fid)
	}
	if slices.ContainsFunc(*m.lent.Load(), func(l *link) bool { return l.covers(fid, place, linked) }) {
		return 0, syscall.EROFS
	}
	return 0, nil
}

func (l *link) covers(fid format.FID, place tree.Place, linked bool) bool {
	if inside := l.set.Contains(fid, place.Above); inside || !linked {
		return inside
	}
	if _, known := l.outside.Load(fid); known {
		return false
	}
	inside := l.holdsNow(fid, tree.AllNames)
	if !inside && slices.Contains(*l.lent.Load(), l) {
		l.outside.Store(fid, true)
	}
	return inside
}

// checkNobodyHolds gives EBUSY if another replica may write a file of this one's fileset.
func (l *link) checkNobodyHolds() error {
	for _, other := range *l.lent.Load() {
		if other == l {
			continue
		}
		if shared, err := l.overlaps(other); err != nil {
			return err
		} else if shared {
			return format.Errorf(syscall.EBUSY, "replica %s holds the permit for fileset %s", format.Quote(other.name), format.Quote(other.set.Name))
		}
	}
	return nil
}

// overlaps walks the fileset, as a hard link can be anywhere in it.
func (l *link) overlaps(other *link) (shared bool, err error) {
	if l.set == other.set || l.set.IsGlobal() || other.set.IsGlobal() {
		return true, nil
	}
	t := l.cfg.Tree
	for _, top := range l.set.Included() {
		if shared = shared || other.holdsNow(top, tree.AllNames); shared || err != nil {
			break
		}
		err = t.Walk(l.ctx, top, func(_ format.FID, dir int, entries []tree.Dirent) error {
			for i := 0; i < len(entries) && !shared; i++ {
				f, err := t.StatAt(dir, entries[i].Name)
				shared = err == nil && other.covers(f.FID, tree.Place{}, !f.IsDir() && f.Nlink > 1)
			}
			return nil
		})
	}
	return shared, err
}

// CheckOwn gives EROFS or EBUSY unless all of the volume is this server's to change. It
// needs Defining.
func (m *Manager) CheckOwn() error {
	if m.IsReplica() {
		return format.Errorf(syscall.EROFS, "%s is a replica; do that on its master, or promote it", format.Quote(m.cfg.Tree.Dir))
	}
	if lent := *m.lent.Load(); len(lent) > 0 {
		return m.CheckNotLent(lent[0].set)
	}
	return nil
}

// CheckNotLent gives EBUSY while a replica may write a fileset. It needs Defining.
func (m *Manager) CheckNotLent(set *fileset.Set) error {
	for _, l := range *m.lent.Load() {
		if l.set == set {
			return format.Errorf(syscall.EBUSY, "replica %s holds the permit for fileset %s; release or revoke that first",
				format.Quote(l.name), format.Quote(set.Name))
		}
	}
	return nil
}

// CheckUnused gives EBUSY if a fileset has a replica. It needs Defining.
func (m *Manager) CheckUnused(set *fileset.Set) error {
	if l := m.find(func(r record) bool { return !r.ToMaster && r.Set == set.ID }); l != nil {
		return format.Errorf(syscall.EBUSY, "fileset %s is in use by replica %s; remove that first", format.Quote(set.Name), format.Quote(l.name))
	}
	return nil
}
