package undo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
)

const (
	trimEvery = 200 * time.Millisecond
	// spaceEvery is how often free space is looked at, as others can use it up too.
	spaceEvery = time.Minute
	// settleAfter is the quiet time after which undo is made to survive a power failure.
	settleAfter = 10 * time.Second
	// linger keeps a segment that nothing needs open, as the next batch may follow at once.
	linger = 2 * time.Second
	// The disk is short of space below this share of it, or this amount if that is less.
	lowShare = 50
	lowBytes = 1 << 30
	// leastToDrop is how much undo is kept even then, until an operation finds the disk full.
	leastToDrop = 1 << 20
)

func (u *Undo) stir() {
	select {
	case u.wake <- struct{}{}:
	default:
	}
}

func (u *Undo) tend(ctx context.Context) {
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-u.wake:
		case <-due:
		}
		err := errors.Join(u.Trim(), u.saveDeferred())
		if time.Since(format.Time(u.active.Load()).UTC()) >= settleAfter {
			err = errors.Join(err, u.settle())
		}
		if err != nil {
			slog.Error("cannot keep undo within its limits", "error", err)
		}
		if due = nil; u.nextTrim() > 0 {
			due = time.After(u.nextTrim())
		}
		select {
		case <-ctx.Done():
		case <-time.After(trimEvery):
		}
	}
}

// nextTrim returns how long tending can wait; 0 is for ever.
func (u *Undo) nextTrim() time.Duration {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.cfg.Log.Unsaved() {
		return saveRetry
	}
	if len(u.Segments) == 0 {
		return 0
	}
	wait := spaceEvery
	if u.Unsynced {
		wait = settleAfter / 2
	}
	if u.oldestOf(transit) != nil {
		wait = linger
	}
	for _, c := range u.Covers {
		if s := u.oldestOf(c.Set); s != nil && c.Limits.Keep > 0 {
			wait = min(wait, c.Limits.Keep-time.Since(s.End.Time.UTC()))
		}
	}
	return max(wait, time.Millisecond)
}

// settle makes every change so far durable together with its images.
func (u *Undo) settle() error {
	u.using.Lock() // Operations under way end first.
	u.mu.Lock()
	unsynced, active := u.Unsynced, u.active.Load()
	u.mu.Unlock()
	u.using.Unlock()
	if !unsynced {
		return nil
	}
	if err := errors.Join(u.cfg.Tree.Sync(), u.cfg.Log.Commit()); llog.IsFull(err) {
		return nil // It stays unsynced, and is tried again.
	} else if err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.Unsynced = u.active.Load() != active
	return u.saveOrDefer()
}

// Trim drops what is beyond a fileset's limits, and the oldest undo while space is short.
func (u *Undo) Trim() error {
	if !u.rolling.TryLock() { // The rollback stirs when it ends.
		return nil
	}
	defer u.rolling.Unlock()
	err := u.drop(u.applyLimits)
	for err == nil && u.shortOfSpace() {
		var dropped bool
		if dropped, err = u.dropOldest("the disk was short of space"); !dropped {
			break
		}
	}
	return err
}

func (u *Undo) shortOfSpace() bool {
	var fs unix.Statfs_t
	worthIt := slices.ContainsFunc(u.List(), func(s Status) bool { return s.Bytes > leastToDrop })
	if !worthIt || unix.Fstatfs(u.cfg.Tree.FD(), &fs) != nil || fs.Blocks == 0 {
		return false
	}
	return fs.Bavail < min(fs.Blocks/lowShare, lowBytes/uint64(fs.Frsize)) || fs.Ffree < fs.Files/lowShare/10
}

func (u *Undo) dropOldest(why string) (dropped bool, err error) {
	var missed bool
	err = u.drop(func() bool {
		if dropped = u.holdsAnything() && u.Applying == nil; dropped {
			oldest := u.Segments[slices.IndexFunc(u.Segments, (*segment).needed)]
			for id := range oldest.Bytes {
				missed = missed || id != transit
				u.giveUp(id, oldest, why)
			}
		}
		return dropped
	})
	if missed {
		u.cfg.Store.Notify("the oldest undo was dropped because " + why)
	}
	return dropped, err
}

// drop removes the segments that no fileset needs once choose, which runs with mu held,
// has had its say. choose reports whether it changed anything. It needs rolling.
func (u *Undo) drop(choose func() bool) error {
	u.mu.Lock()
	changed := choose() || slices.ContainsFunc(u.Segments, func(s *segment) bool { return !s.needed() && s != u.current })
	u.mu.Unlock()
	if !changed {
		return nil
	}
	u.drops.Add(1)
	defer u.drops.Add(1)
	u.using.Lock()
	u.mu.Lock()
	u.Segments = slices.DeleteFunc(u.Segments, func(s *segment) bool {
		if s != u.current || !s.needed() {
			s.close()
		}
		if s == u.current && !s.needed() {
			u.current = nil
		}
		return !s.needed()
	})
	u.Windows = slices.DeleteFunc(u.Windows, func(w window) bool {
		return w.To != 0 && !slices.ContainsFunc(u.Covers, func(c *cover) bool { return c.Horizon.Time <= w.To })
	})
	err := u.saveOrDefer()
	u.mu.Unlock()
	u.using.Unlock()
	if err != nil {
		return err
	}
	return u.removeUnlisted()
}

// The functions below need mu.

func (s *segment) needed() bool { return len(s.Bytes) > 0 }

func (u *Undo) holdsAnything() bool { return slices.ContainsFunc(u.Segments, (*segment).needed) }

func (u *Undo) oldestOf(id fileset.ID) *segment {
	for _, s := range u.Segments {
		if _, has := s.Bytes[id]; has {
			return s
		}
	}
	return nil
}

func (u *Undo) bytesOf(id fileset.ID) (bytes int64) {
	for _, s := range u.Segments {
		bytes += s.Bytes[id]
	}
	return bytes
}

func (u *Undo) applyLimits() (changed bool) {
	var records int64
	changed = u.lapse()
	for _, s := range slices.Backward(u.Segments) {
		records += s.Records
		for _, id := range slices.Collect(maps.Keys(s.Bytes)) {
			c, why := u.coverOf(id), ""
			switch {
			case id == transit && (u.Applying != nil || (u.inTransit(s) && records <= u.cfg.MaxRecords)):
				continue
			case c == nil:
			case c.Limits.Keep > 0 && time.Since(s.End.Time.UTC()) >= c.Limits.Keep:
				why = "older changes are beyond its --keep"
			case records > u.cfg.MaxRecords:
				why = "older changes took more than half of --max-log"
			case c.Horizon.Epoch < s.End.Epoch:
				continue
			}
			u.giveUp(id, s, why)
			changed = true
		}
	}
	for _, c := range u.Covers {
		for c.Limits.MaxSize > 0 && u.bytesOf(c.Set) > c.Limits.MaxSize+c.extra() {
			u.giveUp(c.Set, u.oldestOf(c.Set), "older changes are beyond its --max-size")
			changed = true
		}
	}
	return changed
}

func (c *cover) extra() int64 {
	if c.Horizon.Epoch > c.ExtraAfter {
		return 0
	}
	return c.Extra
}

func (u *Undo) inTransit(s *segment) bool {
	return (s == u.current && time.Since(s.End.Time.UTC()) < linger) ||
		slices.ContainsFunc(u.views, func(v *View) bool { return v.At.Epoch < s.End.Epoch })
}

// giveUp ends a fileset's need of a segment, which moves its horizon past that.
func (u *Undo) giveUp(id fileset.ID, s *segment, why string) {
	if s == u.current { // An operation that is adding to it even now will make it needed again.
		u.closeEpoch()
		s.End.Time, u.current = max(s.End.Time, format.Time(u.active.Load())), nil
	}
	delete(s.Bytes, id)
	for _, v := range u.views {
		v.lost = v.lost || (id == transit && v.At.Epoch < s.End.Epoch)
	}
	if c := u.coverOf(id); c != nil && c.Horizon.Epoch < s.End.Epoch {
		c.Horizon, c.Why = s.End, why
	}
}

// forfeit gives up all that some filesets have, because a change goes unsaved.
func (u *Undo) forfeit(sets []fileset.ID, why string) error {
	now := u.boundary()
	for _, id := range sets {
		if c := u.coverOf(id); c != nil {
			if c.Why != why || u.oldestOf(id) != nil {
				u.cfg.Store.Notify(fmt.Sprintf("fileset %s lost its undo because %s", format.Quote(u.cfg.Filesets.ByID(id).Name), why))
			}
			c.Horizon, c.Why = now, why
		}
	}
	u.stir()
	return u.saveOrDefer()
}

// exceedsLimits reports whether none of the filesets could keep this much.
func (u *Undo) exceedsLimits(sets []fileset.ID, bytes int64) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.Rolling == nil && !slices.ContainsFunc(sets, func(id fileset.ID) bool {
		c := u.coverOf(id)
		return c == nil || c.Limits.MaxSize == 0 || bytes <= c.Limits.MaxSize
	})
}
