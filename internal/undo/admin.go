package undo

// The changes here belong inside the log's Redefine, and none may overlap a rollback.

import (
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

// On starts to keep undo for a fileset, or changes its limits.
func (u *Undo) On(set *fileset.Set, limits Limits) (err error) {
	if limits.Keep < 0 || limits.MaxSize < 0 {
		return format.Errorf(syscall.EINVAL, "a limit of undo cannot be negative")
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if err = u.openDir(); err != nil {
		return err
	}
	before := slices.Clone(u.Covers)
	if c := u.coverOf(set.ID); c != nil {
		c.Limits = limits
	} else {
		u.Covers = append(u.Covers, &cover{Set: set.ID, Limits: limits, Horizon: u.boundary(), Why: "it was turned on then"})
	}
	if err = u.save(); err != nil {
		u.Covers = before
	}
	u.stir()
	return err
}

// Off stops that. What was kept is dropped by the next Trim.
func (u *Undo) Off(set *fileset.Set) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.coverOf(set.ID) == nil {
		return format.Errorf(syscall.ENOENT, "fileset %s has no undo", format.Quote(set.Name))
	}
	before, now := slices.Clone(u.Covers), format.Now()
	u.Covers = slices.DeleteFunc(u.Covers, func(c *cover) bool { return c.Set == set.ID })
	u.Windows = append(u.Windows, window{From: now, To: now, Members: true})
	if err := u.save(); err != nil {
		u.Covers = before
		return err
	}
	return nil
}

// MembersChanging must precede a change to a fileset. Files that join it bring
// changes with them that have no images.
func (u *Undo) MembersChanging(set *fileset.Set) error {
	if !u.Has(set) {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	now := u.boundary().Time
	u.Windows = append(u.Windows, window{To: now, Grace: now, Members: true, Why: "before it was added to fileset " + format.Quote(set.Name)})
	defer AwaitFileClock(now)
	return u.save()
}

// Mark is a boundary with a name.
type Mark struct {
	Name string `json:"name"`
	Boundary
}

const marks store.Table[Mark] = "epoch marks"

// SetMark gives the present a name.
func (u *Undo) SetMark(name string) (Mark, error) {
	m := Mark{name, u.boundary()}
	if err := u.cfg.Log.Commit(); err != nil {
		return Mark{}, err
	}
	AwaitFileClock(m.Time)
	return m, u.cfg.Store.Update(func(tx store.Tx) error { return marks.Put(tx, []byte(name), m) })
}

// RemoveMark forgets a name.
func (u *Undo) RemoveMark(name string) error {
	return u.cfg.Store.Update(func(tx store.Tx) error { return marks.Delete(tx, []byte(name)) })
}

// Marks returns the marks, oldest first.
func (u *Undo) Marks() ([]Mark, error) {
	all, err := marks.All(u.cfg.Store)
	slices.SortFunc(all, func(a, b Mark) int { return int(int64(a.Epoch) - int64(b.Epoch)) })
	return all, err
}

// AwaitFileClock returns once files are stamped later than t. Their clock ticks
// only every few milliseconds.
func AwaitFileClock(t format.Time) {
	for range 100 { // It may have been set back.
		var now unix.Timespec
		if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) != nil || format.Time(now.Nano()) > t {
			return
		}
		time.Sleep(500 * time.Microsecond)
	}
}
