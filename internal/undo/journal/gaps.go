package journal

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/llfeed/llfeed/format"
)

// maxGaps bounds the stored state. Beyond it, the two oldest gaps become one.
const maxGaps = 16

// The ends of time, for a Gap that has no start or no end.
const (
	Always  = format.Time(math.MinInt64)
	Forever = format.Time(math.MaxInt64)
)

// Gap is a time in which files could change with no record. A replica must be sent every file
// whose ctime lies in it.
type Gap struct {
	From format.Time `json:"from"`
	// To is 0 until changes are recorded again, and Epoch then is the last one before that.
	To    format.Time  `json:"to"`
	Epoch format.Epoch `json:"epoch"`
}

func (g Gap) isOpen() bool { return g.To == 0 }

// storedGaps is the Section of the State that has the gaps.
type storedGaps struct {
	List []Gap `json:"gaps,omitempty"`
}

// Gaps are the times for which the records do not tell every change. Each method stages what
// it changes, and leaves the commit to its caller.
type Gaps struct {
	activity *Activity

	mu      sync.Mutex // guards the rest
	stored  storedGaps
	section *Section[storedGaps]
}

// open notes that changes go unrecorded from a time on.
func (gs *Gaps) open(from format.Time) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	list := gs.stored.List
	if slices.ContainsFunc(list, func(g Gap) bool { return g.isOpen() && g.From <= from }) {
		return
	}
	list = append(list, Gap{From: from})
	if len(list) > maxGaps {
		list[1].From = min(list[0].From, list[1].From)
		list = list[1:]
	}
	gs.stored.List = list
	gs.section.Stage(&gs.stored)
	gs.activity.noteChange()
}

// Close notes that every change is recorded from a boundary on. It needs no commit, since a
// gap that stays open only makes a scan find more.
func (gs *Gaps) Close(end Boundary) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	for i, g := range gs.stored.List {
		if g.isOpen() {
			gs.stored.List[i] = Gap{From: g.From, To: end.Time, Epoch: end.Epoch}
			gs.section.Stage(&gs.stored)
		}
	}
}

// Any reports whether there are gaps.
func (gs *Gaps) Any() bool {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	return len(gs.stored.List) > 0
}

// After returns the gaps that had not ended by an epoch. One that is open lasts Forever.
func (gs *Gaps) After(epoch format.Epoch) []Gap {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	var after []Gap
	for _, g := range gs.stored.List {
		if g.isOpen() || g.Epoch > epoch {
			after = append(after, Gap{From: g.From, To: cmp.Or(g.To, Forever)})
		}
	}
	return after
}

// ForgetThrough drops the gaps that had ended by an epoch which every replica has.
func (gs *Gaps) ForgetThrough(epoch format.Epoch) {
	gs.forget(func(g Gap) bool { return !g.isOpen() && g.Epoch <= epoch })
}

// ForgetAll drops every gap, once no replica is left.
func (gs *Gaps) ForgetAll() {
	gs.forget(func(Gap) bool { return true })
}

func (gs *Gaps) forget(done func(Gap) bool) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if slices.ContainsFunc(gs.stored.List, done) {
		gs.stored.List = slices.DeleteFunc(gs.stored.List, done)
		gs.section.Stage(&gs.stored)
	}
}
