package undo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// ErrHeld refuses an operation for as long as a rollback runs. The caller lets go of
// its locks, calls Wait, and tries again.
var ErrHeld = errors.New("a rollback is running")

// fence holds off the writers that a rollback must not meet.
type fence struct {
	paths  []string // none while the scope is unknown or whole
	lifted chan struct{}
}

// holds reports whether an operation must wait. A file with several names may have
// one in the scope.
func (f *fence) holds(covered bool, path string, linked bool) bool {
	if f == nil || !covered {
		return false
	}
	return len(f.paths) == 0 || linked || slices.ContainsFunc(f.paths, func(held string) bool {
		return strings.HasPrefix(path+"/", held+"/") || strings.HasPrefix(held, path+"/")
	})
}

// Wait returns once no rollback holds writers off.
func (u *Undo) Wait() {
	if f := u.fence.Load(); f != nil {
		<-f.lifted
	}
}

// Mount is told what a rollback does behind its back. All but Refresh are called with
// the log's Gate held exclusively.
type Mount interface {
	// Moved says that a file has lost one name and got another; either may be zero.
	Moved(f *tree.File, from, to tree.Link)
	// Changed says that its contents or attributes have.
	Changed(fid format.FID)
	// Refresh follows the rollback, and makes the kernel forget what is no longer true.
	Refresh()
}

// Request asks for a rollback.
type Request struct {
	To     Boundary
	Path   string // empty for all that has undo
	Caller format.Caller
	DryRun bool
}

// Result is what a rollback changed, or would.
type Result struct {
	Differences []Difference
	// Before is the boundary to go back to in order to undo it.
	Before Boundary
}

// rolling is what it takes to finish a rollback after a crash.
type rolling struct {
	To     Boundary      `json:"to"`
	Scope  scope         `json:"scope"`
	Caller format.Caller `json:"caller"`
	Before format.Epoch  `json:"before,omitempty"`
}

// Rollback puts files back as they were at a boundary, or changes nothing and says why.
// Once it has begun to change things, ctx no longer stops it.
func (u *Undo) Rollback(ctx context.Context, req Request, mount Mount, progress func(done, total int)) (Result, error) {
	if !u.Covering() {
		return Result{}, format.Errorf(syscall.ENODATA, "cannot roll back: no fileset has undo; 'lfs undo on' starts it for later changes")
	}
	if !req.DryRun {
		defer mount.Refresh() // After the writers go on, as it waits for locks that they hold in the kernel.
	}
	u.rolling.Lock()
	defer u.stir()
	defer u.rolling.Unlock()
	if req.DryRun {
		p, err := u.prepare(ctx, req)
		if err != nil {
			return Result{}, err
		}
		return Result{Differences: p.differences()}, p.failed
	}

	lifted := make(chan struct{})
	defer close(lifted)
	defer u.fence.Store(nil)
	u.cfg.Log.PauseOperations()
	u.fence.Store(&fence{lifted: lifted})
	before := u.boundary()
	u.cfg.Log.ResumeOperations()
	p, err := u.prepare(ctx, req)
	if err != nil {
		return Result{}, err
	}
	narrow := &fence{lifted: lifted}
	for _, root := range p.scope.Roots {
		narrow.paths = append(narrow.paths, p.pathNow(root.link()), p.pathThen(root.link()))
	}
	u.fence.Store(narrow)
	result := Result{Differences: p.differences(), Before: before}
	if err := u.run(p, &rolling{req.To, p.scope, req.Caller, before.Epoch}, mount, progress); err != nil {
		return result, fmt.Errorf("the rollback stopped part of the way: %w; run it again, or roll back to epoch %d to undo it", err, before.Epoch)
	}
	return result, nil
}

func (u *Undo) prepare(ctx context.Context, req Request) (*plan, error) {
	h, err := u.readHistory(req.To)
	if err != nil {
		return nil, err
	}
	l := newLayout(u.cfg.Tree, h)
	s, scopeErr := l.scopeOf(req.Path)
	if err := u.checkHorizon(l, s, req.Path); err != nil && !errors.Is(scopeErr, syscall.EXDEV) && (scopeErr == nil || errors.Is(err, syscall.ERANGE)) {
		return nil, err
	}
	if scopeErr != nil {
		return nil, scopeErr
	}
	p, err := u.newPlan(l, s)
	if err != nil {
		return nil, err
	}
	u.mu.Lock()
	windows := slices.Clone(u.Windows)
	u.mu.Unlock()
	if err := p.checkSeen(ctx, windows); err != nil {
		return nil, err
	}
	return p, p.check()
}

// checkHorizon refuses a boundary that the scope's undo does not reach. One fileset
// that holds all of the scope is enough.
func (u *Undo) checkHorizon(l *layout, s scope, path string) error {
	u.mu.Lock()
	covers := make([]cover, len(u.Covers))
	for i, c := range u.Covers {
		covers[i] = *c
	}
	u.mu.Unlock()
	var tooShort error
	concerned := false
	for _, c := range covers {
		set := u.cfg.Filesets.ByID(c.Set)
		all, some := l.overlap(set, s)
		switch reaches := c.Horizon.Epoch <= l.to.Epoch; {
		case all && reaches:
			return nil
		case some && !reaches:
			tooShort = format.Errorf(syscall.ERANGE, "cannot roll back: the undo of fileset %s goes back only to %s (epoch %d): %s",
				format.Quote(set.Name), timeText(c.Horizon.Time), c.Horizon.Epoch, c.Why)
		}
		concerned = concerned || some
	}
	if !concerned {
		return format.Errorf(syscall.ENODATA, "cannot roll back: %s is in no fileset with undo", format.Quote(path))
	}
	return tooShort
}

// overlap reports whether a fileset holds the top of a scope, and whether any of it.
func (l *layout) overlap(set *fileset.Set, s scope) (all, some bool) {
	if set.IsGlobal() || s.whole() {
		return set.IsGlobal(), true
	}
	for _, root := range s.Roots {
		link := root.link()
		now, _ := l.chain(link, l.linkNow)
		then, _ := l.chain(link, l.linkThen)
		if set.Contains(l.now(link), l.place(now).Above) || set.Contains(l.then(link), l.place(then).Above) {
			return true, true
		}
	}
	p := &plan{layout: l, scope: s, heldDirs: map[format.FID]bool{}}
	return false, slices.ContainsFunc(set.Included(), func(fid format.FID) bool {
		_, places, _ := l.tree.Locate(context.Background(), fid, tree.OneName) // It may be deleted.
		return slices.ContainsFunc(l.homes[fid], p.holds) ||
			(len(places) > 0 && p.holds(tree.Link{Parent: places[0].Parent(), Name: tree.Base(places[0].Path)}))
	})
}

// resume finishes a rollback. It was checked when it began.
func (u *Undo) resume(r *rolling) error {
	h, err := u.readHistory(r.To)
	var p *plan
	if err == nil {
		p, err = u.newPlan(newLayout(u.cfg.Tree, h), r.Scope)
	}
	if err != nil {
		return errors.Join(err, u.setRolling(nil))
	}
	if err := u.run(p, r, nobody{}, func(int, int) {}); err != nil {
		return err
	}
	return u.cfg.Log.Finish(changelog.Step{Event: &changelog.Event{Entry: format.Entry{
		Type: format.TypeAdmin, Event: format.EventRollback, Subject: fmt.Sprint(r.To.Epoch), Caller: r.Caller,
		Path: u.cfg.Tree.Dir, FID: u.cfg.Tree.Root,
	}}})
}

type nobody struct{}

func (nobody) Moved(*tree.File, tree.Link, tree.Link) {}
func (nobody) Changed(format.FID)                     {}
func (nobody) Refresh()                               {}

// run carries a plan out. After an error nothing is left for the next start, which
// would undo what users have done since.
func (u *Undo) run(p *plan, r *rolling, mount Mount, progress func(done, total int)) error {
	if err := u.setRolling(r); err != nil {
		return errors.Join(err, u.setRolling(nil))
	}
	had, before := u.List(), u.cfg.Log.EndEpoch()
	err := newRunner(p, Origin{Caller: r.Caller}, mount).run(progress)
	u.cfg.Log.EndEpoch()
	u.allowExtra(had, before)
	return errors.Join(err, u.cfg.Tree.Sync(), u.cfg.Log.Commit(), u.setRolling(nil))
}

// allowExtra keeps what a rollback has displaced from pushing its own undo out.
func (u *Undo) allowExtra(had []Status, before format.Epoch) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, was := range had {
		if c := u.coverOf(was.Set.ID); c != nil {
			c.Extra, c.ExtraAfter = c.extra()+max(u.bytesOf(c.Set)-was.Bytes, 0), before
		}
	}
}

func (u *Undo) setRolling(r *rolling) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.Rolling = r
	return u.save()
}
