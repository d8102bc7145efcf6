package undo

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// state is undo's section of the journal's stored state.
type state struct {
	Covers  []*cover          `json:"covers"`
	Windows []*restore.Window `json:"windows,omitempty"`
	// Closed is when the last clean stop had seen its last operation.
	Closed format.Time `json:"closed,omitempty"`
	// Rollback is one that has begun and not ended.
	Rollback *begunRollback `json:"rolling,omitempty"`
}

// cover is a fileset that has undo.
type cover struct {
	Set    fileset.ID     `json:"set"`
	Limits journal.Limits `json:"limits"`
	// Horizon is as far back as a rollback can go, and Why says what set it.
	Horizon journal.Boundary `json:"horizon"`
	Why     string           `json:"why"`
	// Extra is what the last rollback has added. It is allowed beyond MaxSize until the
	// horizon passes ExtraAfter, so that the rollback can be undone.
	Extra      int64        `json:"extra,omitempty"`
	ExtraAfter format.Epoch `json:"extra_after,omitempty"`

	// leaving says that its undo is being turned off. It is no longer stored, but its horizon
	// still moves, since that change may yet fail.
	leaving bool
}

// begunRollback is what it takes to finish a rollback after a crash.
type begunRollback struct {
	To     journal.Boundary `json:"to"`
	Scope  restore.Scope    `json:"scope"`
	Caller format.Caller    `json:"caller"`
	// Before is the epoch to go back to in order to undo it.
	Before format.Epoch `json:"before,omitempty"`
}

// pendingHorizon is the horizon of a cover that is stored and has yet to take effect.
var pendingHorizon = journal.Boundary{Epoch: changelog.MaxEpoch}

func (c *cover) isPending() bool { return c.Horizon == pendingHorizon }

// extra returns how much the fileset may keep beyond its MaxSize.
func (c *cover) extra() int64 {
	if c.Horizon.Epoch > c.ExtraAfter {
		return 0
	}
	return c.Extra
}

// toStore returns the state without the covers that are leaving.
func (s *state) toStore() *state {
	stored := *s
	stored.Covers = slices.DeleteFunc(slices.Clone(s.Covers), func(c *cover) bool { return c.leaving })
	return &stored
}

// coverOf returns a fileset's cover, or nil.
func (s *state) coverOf(id fileset.ID) *cover {
	if i := slices.IndexFunc(s.Covers, func(c *cover) bool { return c.Set == id }); i >= 0 {
		return s.Covers[i]
	}
	return nil
}

func (s *state) removeCover(id fileset.ID) {
	s.Covers = slices.DeleteFunc(s.Covers, func(c *cover) bool { return c.Set == id })
}

func (s *state) removeWindow(w *restore.Window) {
	s.Windows = slices.DeleteFunc(s.Windows, func(other *restore.Window) bool { return other == w })
}

// forgetOldWindows drops the windows that no rollback can reach across any more.
func (s *state) forgetOldWindows() {
	s.Windows = slices.DeleteFunc(s.Windows, func(w *restore.Window) bool {
		reaches := func(c *cover) bool { return c.Horizon.Time <= w.To }
		return w.To != 0 && !slices.ContainsFunc(s.Covers, reaches)
	})
}
