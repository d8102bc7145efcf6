package changelog

import (
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/lockorder"
)

// gate keeps paths and fileset membership still, so that an entry is true for its place
// in the log. Package lockorder says where it stands among the server's locks.
type gate struct {
	lock       lockorder.RWMutex[lockorder.Gate]
	generation atomic.Uint64 // counts the calls of Redefine
}

// BeginOperation admits one operation. Until EndOperation no directory moves, and no
// fileset or consumer changes. Any number of operations can be under way at once.
func (l *Log) BeginOperation() { l.gate.lock.RLock() }

// EndOperation follows the recording of the operation's outcome.
func (l *Log) EndOperation() { l.gate.lock.RUnlock() }

// PauseOperations waits for the operations that are under way, and admits no others until
// ResumeOperations. Every user of a mount may be waiting meanwhile, so the pause must be short.
func (l *Log) PauseOperations() { l.gate.lock.Lock() }

// ResumeOperations ends a pause.
func (l *Log) ResumeOperations() { l.gate.lock.Unlock() }

// Redefine runs a change to consumers or filesets between two operations.
func (l *Log) Redefine(change func() error) error {
	_ = l.capture.Flush() // A log that takes no more must still let its feeds be destroyed.
	l.PauseOperations()
	defer l.ResumeOperations()
	defer l.gate.generation.Add(1)
	return change()
}

// Generation changes whenever an event may have come to interest other consumers.
func (l *Log) Generation() uint64 { return l.gate.generation.Load() }
