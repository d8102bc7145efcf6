package define

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// UndoOn begins to keep undo for a fileset. The volume must have the ability KeepsUndo.
func (s *Service) UndoOn(who format.Caller, name string, limits journal.Limits) error {
	return s.switchUndo(who, format.EventUndoOn, name, func(set *fileset.Set) (undo.Change, error) {
		return s.Undo.On(set, limits)
	})
}

// UndoOff ends a fileset's undo, and frees what only that has kept.
func (s *Service) UndoOff(who format.Caller, name string) error {
	return s.switchUndo(who, format.EventUndoOff, name, s.Undo.Off)
}

func (s *Service) switchUndo(
	who format.Caller, event format.Event, name string, turn func(*fileset.Set) (undo.Change, error),
) error {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	set, err := s.Filesets.Get(name)
	if err != nil {
		return err
	}
	err = s.changeUndo(s.oneEvent(event, set.Name, set, who), func() (undo.Change, error) { return turn(set) })
	if err != nil {
		return err
	}
	return s.Undo.Trim()
}

// changeUndo makes the change that store returns.
func (s *Service) changeUndo(events []*changelog.Event, store func() (undo.Change, error)) error {
	var stored undo.Change
	return s.redefine(change{
		events: events,
		store: func() (err error) {
			s.writeMappings()
			stored, err = store()
			return err
		},
		apply:  infallible(stored.Apply),
		finish: stored.Finish,
	})
}

// writeMappings puts what users have stored so far before the boundary that follows.
func (s *Service) writeMappings() {
	if s.Abilities.KeepsUndo {
		s.Capture.(capture.UndoHost).WriteMappings()
	}
}

// FindMark gives ENOENT if no mark has the name.
func (s *Service) FindMark(name string) (undo.Mark, error) {
	marks, err := s.Undo.Marks()
	if i := slices.IndexFunc(marks, func(m undo.Mark) bool { return m.Name == name }); i >= 0 {
		return marks[i], nil
	}
	if err != nil {
		return undo.Mark{}, err
	}
	return undo.Mark{}, format.Errorf(syscall.ENOENT, "no mark %s in volume %s", format.Quote(name), format.Quote(s.VolumeName))
}

// SetMark names the present boundary. With ifNotExists it returns a mark that has the name already.
func (s *Service) SetMark(who format.Caller, name string, ifNotExists bool) (undo.Mark, error) {
	if err := format.CheckName("mark", name); err != nil {
		return undo.Mark{}, err
	}
	s.Lock.Lock()
	defer s.Lock.Unlock()
	mark, err := s.FindMark(name)
	if err == nil && !ifNotExists {
		return mark, format.Errorf(syscall.EEXIST, "mark %s already exists; 'lfs epoch unmark' frees the name", format.Quote(name))
	}
	if !errors.Is(err, syscall.ENOENT) {
		return mark, err
	}
	mark = undo.Mark{Name: name}
	events := s.oneEvent(format.EventEpochMark, name, nil, who)
	err = s.changeUndo(events, func() (undo.Change, error) { return s.Undo.SetMark(&mark) })
	return mark, err
}

// RemoveMark frees a mark's name. No operation depends on that, so it has no entry and pauses nobody.
func (s *Service) RemoveMark(name string) error {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	if _, err := s.FindMark(name); err != nil {
		return err
	}
	return s.Undo.RemoveMark(name)
}

// Rollback asks for files to be taken back to a boundary.
type Rollback struct {
	// To finds the boundary. It is called once all earlier operations are recorded.
	To func() (journal.Boundary, error)
	// Path is what to take back, or "" for all that has undo.
	Path   string
	Caller format.Caller
	DryRun bool
	// Progress is told how many of the steps are done.
	Progress func(done, total int)
}

// RolledBack is what a rollback has done, or would.
type RolledBack struct {
	To     journal.Boundary
	Result undo.Result
}

// RollBack takes files back, and records that. The volume must have the ability KeepsUndo.
func (s *Service) RollBack(ctx context.Context, r Rollback) (done RolledBack, err error) {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	if err := s.Peers.CheckOwn(); err != nil {
		return done, fmt.Errorf("cannot roll back: %w", err)
	}
	mount, err := s.Capture.(capture.UndoHost).BeginRollback()
	if err != nil {
		return done, err
	}
	done.To, err = r.To()
	if err != nil {
		return done, err
	}
	request := undo.Request{To: done.To, Path: r.Path, Caller: r.Caller, DryRun: r.DryRun}
	done.Result, err = s.Undo.Rollback(ctx, request, mount, r.Progress)
	if err != nil || r.DryRun {
		return done, err
	}
	ev := s.Events.New(format.EventRollback, fmt.Sprint(done.To.Epoch), nil, r.Caller)
	if r.Path != "" {
		ev.Path = r.Path
		ev.FID = format.FID{}
	}
	return done, s.Log.Finish(changelog.Step{Event: ev})
}
