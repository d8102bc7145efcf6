package changelog

// The gate keeps paths and fileset membership still, so that an entry is true for its place
// in the log. Package lockorder says where it stands among the server's locks.

// BeginOperation admits one operation. Until EndOperation no directory moves, and no
// fileset or consumer changes. Any number of operations can be under way at once.
func (l *Log) BeginOperation() { l.gate.RLock() }

// EndOperation follows the recording of the operation's outcome.
func (l *Log) EndOperation() { l.gate.RUnlock() }

// PauseOperations waits for the operations that are under way, and admits no others until
// ResumeOperations. Every user of a mount may be waiting meanwhile, so the pause must be short.
func (l *Log) PauseOperations() { l.gate.Lock() }

// ResumeOperations ends a pause.
func (l *Log) ResumeOperations() { l.gate.Unlock() }
