package journal

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/lockorder"
)

// ErrHeld refuses an operation for as long as a rollback runs. The caller lets go of its
// locks, calls the Fence's Wait, and tries again.
var ErrHeld = errors.New("a rollback is running")

// Fence holds off the writers that a rollback must not meet.
type Fence struct {
	raised atomic.Pointer[fenced]
}

// fenced is the part of the tree that is held off.
type fenced struct {
	// paths is empty for all that has undo.
	paths  []string
	lifted chan struct{}
}

// Raise holds off every change to what has undo. Operations must be paused.
func (f *Fence) Raise() {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	f.raised.Store(&fenced{lifted: make(chan struct{})})
}

// Narrow lets changes through that are neither at, above nor below one of these paths. With no
// paths the fence stays whole.
func (f *Fence) Narrow(paths []string) {
	f.raised.Store(&fenced{paths: paths, lifted: f.raised.Load().lifted})
}

// Lift lets all changes through again.
func (f *Fence) Lift() { close(f.raised.Swap(nil).lifted) }

// Wait returns once no rollback holds writers off.
func (f *Fence) Wait() {
	if raised := f.raised.Load(); raised != nil {
		<-raised.lifted
	}
}

func (f *Fence) isUp() bool { return f.raised.Load() != nil }

// holds reports whether a change to something that has undo must wait.
func (f *Fence) holds(path string, hasOtherNames bool) bool {
	raised := f.raised.Load()
	if raised == nil {
		return false
	}
	// A file with several names may have one behind the fence.
	if len(raised.paths) == 0 || hasOtherNames {
		return true
	}
	return slices.ContainsFunc(raised.paths, func(held string) bool {
		return strings.HasPrefix(path+"/", held+"/") || strings.HasPrefix(held, path+"/")
	})
}
