//go:build !lockcheck

package lockorder

import "sync"

// Mutex is a lock of rank R.
type Mutex[R Rank] = sync.Mutex

// RWMutex is a lock of rank R that can be shared.
type RWMutex[R Rank] = sync.RWMutex

// AssertHeld checks that this goroutine holds a lock of rank R, shared or alone.
func AssertHeld[R Rank]() {}

// AssertHeldAlone checks that this goroutine holds a lock of rank R, and does not share it.
func AssertHeldAlone[R Rank]() {}

// AssertMayCommit checks that this goroutine holds no lock that writers wait for.
func AssertMayCommit() {}

// AssertOperationMayCommit checks that of those it holds only the locks of an operation.
func AssertOperationMayCommit() {}
