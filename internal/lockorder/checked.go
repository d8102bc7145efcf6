//go:build lockcheck

package lockorder

import (
	"sync"

	"github.com/petermattis/goid"
)

// goroutines has the holds of each goroutine that has any, by its id.
var goroutines sync.Map

// holdsOfCaller returns the locks that this goroutine holds.
func holdsOfCaller() holds {
	stored, _ := goroutines.Load(goid.Get())
	held, _ := stored.(holds)
	return held
}

func setHoldsOfCaller(held holds) {
	if len(held) == 0 {
		goroutines.Delete(goid.Get())
		return
	}
	goroutines.Store(goid.Get(), held)
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// acquiring precedes a wait for a lock, so that a wrong order panics instead of hanging.
func acquiring[R Rank](shared bool) {
	var r R
	must(holdsOfCaller().mayTake(r))
	acquired[R](shared)
}

func acquired[R Rank](shared bool) {
	var r R
	setHoldsOfCaller(append(holdsOfCaller(), hold{r, shared}))
}

func released[R Rank]() {
	var r R
	rest, err := holdsOfCaller().without(r)
	must(err)
	setHoldsOfCaller(rest)
}

// Mutex is a lock of rank R. The goroutine that locks it must be the one to unlock it.
type Mutex[R Rank] struct{ mu sync.Mutex }

func (m *Mutex[R]) Lock() {
	acquiring[R](false)
	m.mu.Lock()
}

// TryLock never waits, so it is right in any order.
func (m *Mutex[R]) TryLock() bool {
	locked := m.mu.TryLock()
	if locked {
		acquired[R](false)
	}
	return locked
}

func (m *Mutex[R]) Unlock() {
	released[R]()
	m.mu.Unlock()
}

// RWMutex is a lock of rank R that can be shared.
type RWMutex[R Rank] struct{ mu sync.RWMutex }

func (m *RWMutex[R]) Lock() {
	acquiring[R](false)
	m.mu.Lock()
}

func (m *RWMutex[R]) Unlock() {
	released[R]()
	m.mu.Unlock()
}

func (m *RWMutex[R]) RLock() {
	acquiring[R](true)
	m.mu.RLock()
}

// TryRLock never waits, so it is right in any order.
func (m *RWMutex[R]) TryRLock() bool {
	locked := m.mu.TryRLock()
	if locked {
		acquired[R](true)
	}
	return locked
}

func (m *RWMutex[R]) RUnlock() {
	released[R]()
	m.mu.RUnlock()
}

// AssertHeld checks that this goroutine holds a lock of rank R, shared or alone.
func AssertHeld[R Rank]() {
	var r R
	must(holdsOfCaller().require(r, false))
}

// AssertHeldAlone checks that this goroutine holds a lock of rank R, and does not share it.
func AssertHeldAlone[R Rank]() {
	var r R
	must(holdsOfCaller().require(r, true))
}

// AssertMayCommit checks that this goroutine holds no lock that writers wait for.
func AssertMayCommit() { must(holdsOfCaller().mayCommit(false)) }

// AssertOperationMayCommit checks that of those it holds only the locks of an operation.
func AssertOperationMayCommit() { must(holdsOfCaller().mayCommit(true)) }
