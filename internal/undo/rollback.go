package undo

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Request asks for a rollback.
type Request struct {
	To journal.Boundary
	// Path is empty for all that has undo.
	Path   string
	Caller format.Caller
	DryRun bool
}

// Result is what a rollback has changed, or would.
type Result struct {
	Differences []restore.Difference
	// Before is the boundary to go back to in order to undo it.
	Before journal.Boundary
}

// Rollback puts files back as they were at a boundary, or changes nothing and says why. Once it
// has begun to change things, ctx no longer stops it.
func (u *Undo) Rollback(ctx context.Context, req Request, mount restore.Mount, progress restore.Progress) (Result, error) {
	j := u.journal
	if !j.Covering() {
		return Result{}, format.Errorf(syscall.ENODATA,
			"cannot roll back: no fileset has undo; 'lfs undo on' starts it for later changes")
	}
	if !req.DryRun {
		// This comes after the writers go on, as it waits for locks that they hold in the kernel.
		defer mount.Refresh()
	}
	j.Retention.Lock()
	defer j.Activity.WakeTrimmer()
	defer j.Retention.Unlock()

	var result Result
	if !req.DryRun {
		j.Log.PauseOperations()
		j.Fence.Raise()
		result.Before = journal.BoundaryNow(j.Log)
		j.Log.ResumeOperations()
		defer j.Fence.Lift()
	}
	p, err := u.plan(ctx, req)
	if err != nil {
		return Result{}, err
	}
	if req.DryRun {
		result.Differences, err = u.restorer.Differences(p.plan)
		return result, err
	}

	j.Fence.Narrow(p.scope.Paths(p.layout))
	// A file that cannot be compared fails its own step.
	result.Differences, _ = u.restorer.Differences(p.plan)
	begun := &begunRollback{To: req.To, Scope: p.scope, Caller: req.Caller, Before: result.Before.Epoch}
	if err := u.carryOut(p.plan, begun, mount, progress); err != nil {
		return result, fmt.Errorf("the rollback stopped part of the way: %w; run it again, or roll back to epoch %d to undo it",
			err, begun.Before)
	}
	return result, nil
}

// planned is a plan that has passed its checks, with what it was made from.
type planned struct {
	plan   *restore.Plan
	layout *snapshot.Layout
	scope  restore.Scope
}

func (u *Undo) plan(ctx context.Context, req Request) (planned, error) {
	layout, err := u.layoutAt(req.To)
	if err != nil {
		return planned{}, err
	}
	scope, scopeErr := restore.ScopeOf(layout, req.Path)
	horizonErr := u.checkHorizon(layout, scope, req.Path)
	// A path may seem never to have existed only because the undo does not reach back to it.
	explainedByHorizon := errors.Is(horizonErr, syscall.ERANGE) && !errors.Is(scopeErr, syscall.EXDEV)
	if scopeErr != nil && !explainedByHorizon {
		return planned{}, scopeErr
	}
	if horizonErr != nil {
		return planned{}, horizonErr
	}

	windows := u.ledger.windows()
	p, err := restore.PlanRollback(layout, scope, u.journal.Coverage(), windows)
	if err != nil {
		return planned{}, err
	}
	return planned{plan: p, layout: layout, scope: scope}, u.restorer.Check(ctx, p, windows)
}

func (u *Undo) layoutAt(at journal.Boundary) (*snapshot.Layout, error) {
	history, err := snapshot.ReadHistory(u.journal, at)
	if err != nil {
		return nil, err
	}
	return snapshot.NewLayout(snapshot.PresentOf(u.journal.Tree), history), nil
}

// checkHorizon refuses a boundary that the scope's undo does not reach. One fileset that holds
// all of the scope is enough.
func (u *Undo) checkHorizon(l *snapshot.Layout, scope restore.Scope, path string) error {
	var tooShort error
	concerned := false
	for _, c := range u.ledger.covers() {
		set := u.filesets.ByID(c.Set)
		all, some := scope.Overlap(l, set)
		reaches := c.Horizon.Epoch <= l.History.At.Epoch
		if all && reaches {
			return nil
		}
		if some && !reaches {
			tooShort = format.Errorf(syscall.ERANGE, "cannot roll back: the undo of fileset %s goes back only to %s (epoch %d): %s",
				format.Quote(set.Name), journal.TimeText(c.Horizon.Time), c.Horizon.Epoch, c.Why)
		}
		concerned = concerned || some
	}
	if !concerned {
		return format.Errorf(syscall.ENODATA, "cannot roll back: %s is in no fileset with undo", format.Quote(path))
	}
	return tooShort
}

// finishRollback finishes one that a crash has interrupted. It was checked when it began.
func (u *Undo) finishRollback(begun *begunRollback) error {
	j := u.journal
	j.Retention.Lock()
	defer j.Retention.Unlock()

	layout, err := u.layoutAt(begun.To)
	var p *restore.Plan
	if err == nil {
		p, err = restore.PlanRollback(layout, begun.Scope, j.Coverage(), u.ledger.windows())
	}
	if err != nil {
		return errors.Join(err, u.storeRollback(nil))
	}
	if err := u.carryOut(p, begun, restore.NoMount{}, nil); err != nil {
		return err
	}
	entry := format.Entry{
		Type:    format.TypeAdmin,
		Event:   format.EventRollback,
		Subject: fmt.Sprint(begun.To.Epoch),
		Caller:  begun.Caller,
		Path:    j.Tree.Dir,
		FID:     j.Tree.Root,
	}
	return j.Log.Finish(changelog.Step{Event: &changelog.Event{Entry: entry}})
}

// carryOut runs a plan. After an error nothing is left for the next start, which would undo
// what users have done since.
func (u *Undo) carryOut(p *restore.Plan, begun *begunRollback, mount restore.Mount, progress restore.Progress) error {
	j := u.journal
	if err := u.storeRollback(begun); err != nil {
		return errors.Join(err, u.storeRollback(nil))
	}
	had := u.List()
	before := j.Log.EndEpoch()
	err := u.restorer.Rollback(p, begun.Caller, mount, progress)
	j.Log.EndEpoch()
	u.allowExtra(had, before)
	return errors.Join(err, j.Tree.Sync(), j.Log.Commit(), u.storeRollback(nil))
}

// allowExtra keeps what a rollback has displaced from pushing its own undo out.
func (u *Undo) allowExtra(had []Status, before format.Epoch) {
	u.ledger.change(func(s *state) {
		u.journal.Segments.Look(func(segments journal.SegmentList) {
			for _, was := range had {
				if c := s.coverOf(was.Set.ID); c != nil {
					c.Extra = c.extra() + max(segments.BytesOf(c.Set)-was.Bytes, 0)
					c.ExtraAfter = before
				}
			}
		})
	})
}

// storeRollback notes that a rollback has begun, or with nil that it has ended.
func (u *Undo) storeRollback(begun *begunRollback) error {
	u.journal.SetProtected(begun != nil)
	u.ledger.change(func(s *state) { s.Rollback = begun })
	return u.journal.State.Commit()
}
