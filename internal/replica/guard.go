package replica

import (
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// guard lists the filesets that a master's users may not change, because a replica holds the
// permit or is about to get it.
//
// The list changes only while the log's operations are paused, so an operation that was allowed
// has been recorded by the time that add returns. Nothing is stored during that pause.
type guard struct {
	log   *changelog.Log
	loans atomic.Pointer[[]*loan] // never changed in place
}

// loan is a link's fileset while it is guarded.
type loan struct {
	link *link
	// outside has files with several names, but none in the fileset. Finding that out may take
	// a scan, and they cannot get one there while the loan lasts.
	outside sync.Map
}

func newGuard(log *changelog.Log) *guard {
	g := &guard{log: log}
	g.loans.Store(&[]*loan{})
	return g
}

// all returns the loans, which the caller must not change.
func (g *guard) all() []*loan { return *g.loans.Load() }

// loanOf returns a link's loan, or nil.
func (g *guard) loanOf(l *link) *loan {
	for _, loan := range g.all() {
		if loan.link == l {
			return loan
		}
	}
	return nil
}

func (g *guard) has(l *link) bool { return g.loanOf(l) != nil }

// add makes the master's users unable to change a link's fileset.
func (g *guard) add(l *link) { g.replace(l, &loan{link: l}) }

// remove makes them able again.
func (g *guard) remove(l *link) { g.replace(l) }

func (g *guard) replace(l *link, with ...*loan) {
	g.log.PauseOperations()
	defer g.log.ResumeOperations()
	loans := slices.DeleteFunc(slices.Clone(g.all()), func(old *loan) bool { return old.link == l })
	loans = append(loans, with...)
	g.loans.Store(&loans)
}

// covers reports whether a file at a place is in the fileset. linked says that it may have other names.
func (n *loan) covers(fid format.FID, place tree.Place, linked bool) bool {
	members := n.link.members
	if members.set.Contains(fid, place.Above) {
		return true
	}
	if !linked {
		return false
	}
	if _, known := n.outside.Load(fid); known {
		return false
	}
	if members.has(fid, tree.AllNames) {
		return true
	}
	n.outside.Store(fid, true)
	return false
}

// covers reports whether a file at a place is in a link's fileset, whether or not that is lent.
func (g *guard) covers(l *link, f *tree.File, place tree.Place) bool {
	n := g.loanOf(l)
	if n == nil {
		n = &loan{link: l} // What it learns is not kept, as names can change.
	}
	return n.covers(f.FID, place, isLinked(f))
}

// checkNoOverlap gives EBUSY if another replica may write a file of a link's fileset.
func (g *guard) checkNoOverlap(l *link) error {
	for _, other := range g.all() {
		if other.link == l {
			continue
		}
		shared, err := other.overlaps(l.members)
		if err != nil {
			return err
		}
		if shared {
			return format.Errorf(syscall.EBUSY, "replica %s holds the permit for fileset %s",
				format.Quote(other.link.name), format.Quote(other.link.members.set.Name))
		}
	}
	return nil
}

// overlaps reports whether the loan shares a file with another fileset. It walks all of that, as a
// hard link can be anywhere in it.
func (n *loan) overlaps(other *members) (bool, error) {
	lent := n.link.members
	if other.set == lent.set || other.set.IsGlobal() || lent.set.IsGlobal() {
		return true, nil
	}
	for _, top := range other.set.Included() {
		if lent.has(top, tree.AllNames) {
			return true, nil
		}
		shared, err := other.anyBelow(top, func(f tree.File, err error) bool {
			return err == nil && n.covers(f.FID, tree.Place{}, isLinked(&f))
		})
		if shared || err != nil {
			return shared, err
		}
	}
	return false, nil
}

// isLinked reports whether a file has several names.
func isLinked(f *tree.File) bool { return !f.IsDir() && f.Nlink > 1 }
