package define

import (
	"errors"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo"
)

// NewFileset makes a fileset of some paths. With ifNotExists it adds them to one that is there.
// Here and below, a bad path gives a fileset.PathError and changes nothing.
func (s *Service) NewFileset(who format.Caller, name string, paths []string, ifNotExists bool) error {
	return s.changeFileset(who, format.EventFilesetAdd, func() (*fileset.Change, error) {
		return s.Filesets.PlanNew(name, paths, ifNotExists)
	})
}

// AddToFileset makes some paths members.
func (s *Service) AddToFileset(who format.Caller, name string, paths []string) error {
	return s.changeFileset(who, format.EventFilesetAdd, func() (*fileset.Change, error) {
		return s.Filesets.PlanAdd(name, paths)
	})
}

// RemoveFromFileset ends the membership of some paths.
func (s *Service) RemoveFromFileset(who format.Caller, name string, paths []string) error {
	return s.changeFileset(who, format.EventFilesetRemove, func() (*fileset.Change, error) {
		return s.Filesets.PlanRemove(name, paths)
	})
}

// DestroyFileset gives EBUSY for a fileset that has a feed, undo or a replica.
func (s *Service) DestroyFileset(who format.Caller, name string) error {
	return s.changeFileset(who, format.EventFilesetDestroy, func() (*fileset.Change, error) {
		planned, err := s.Filesets.PlanDestroy(name)
		if err != nil {
			return nil, err
		}
		return planned, s.checkUnused(name, planned.Set)
	})
}

func (s *Service) checkUnused(name string, set *fileset.Set) error {
	if feeds := s.FeedsOn(set); len(feeds) > 0 {
		for i := range feeds {
			feeds[i] = format.Quote(feeds[i])
		}
		return format.Errorf(syscall.EBUSY, "fileset %s is in use by feed %s; destroy that first",
			format.Quote(name), strings.Join(feeds, ", "))
	}
	if s.Undo.Has(set) {
		return format.Errorf(syscall.EBUSY, "fileset %s has undo; run 'lfs undo off' first", format.Quote(name))
	}
	return s.Peers.CheckUnused(set)
}

// FeedsOn returns the names of a fileset's feeds.
func (s *Service) FeedsOn(set *fileset.Set) (names []string) {
	for _, f := range s.Feeds.List() {
		if f.Set == set {
			names = append(names, f.Name)
		}
	}
	return names
}

// changeFileset makes the change that plan returns. event is what it means for each member.
func (s *Service) changeFileset(who format.Caller, event format.Event, plan func() (*fileset.Change, error)) error {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	planned, err := plan()
	if err != nil {
		return err
	}
	if err := s.Peers.CheckNotLent(planned.Set); err != nil {
		return err
	}
	var forUndo undo.Change
	return s.redefine(change{
		events: s.filesetEvents(who, event, planned),
		store: func() (err error) {
			forUndo, err = s.Undo.ChangeMembers(planned.Set)
			if err != nil {
				return err
			}
			if err := s.Filesets.Store(planned); err != nil {
				forUndo.Cancel()
				return err
			}
			return nil
		},
		apply: infallible(func() {
			forUndo.Apply()
			s.Filesets.Install(planned)
		}),
		finish: func() error { return errors.Join(forUndo.Finish(), s.Filesets.FindHeirsOf(planned)) },
	})
}

func (s *Service) filesetEvents(who format.Caller, event format.Event, planned *fileset.Change) []*changelog.Event {
	set := planned.Set
	var events []*changelog.Event
	if planned.IsNew() {
		events = append(events, s.Events.New(format.EventFilesetNew, set.Name, set, who))
	}
	if event == format.EventFilesetDestroy {
		events = append(events, s.Events.New(event, set.Name, set, who))
	}
	for _, m := range planned.Members {
		if len(events) > 0 && !s.Log.Wants(format.MaskAdmin) { // One is enough to carry the change.
			break
		}
		ev := s.Events.New(event, set.Name, set, who)
		ev.FID = m.FID
		ev.Mode = m.Mode & syscall.S_IFMT
		ev.SetPlace(m.Place)
		events = append(events, ev)
	}
	return events
}
