package memfs

import "math/rand/v2"

// Op is a kind of call.
type Op string

// The calls of an FS and of its files. Close is not counted and is never made to fail.
const (
	OpCreate   Op = "create"
	OpOpen     Op = "open"
	OpRemove   Op = "remove"
	OpRename   Op = "rename"
	OpList     Op = "list"
	OpSyncDir  Op = "syncdir"
	OpRead     Op = "read"
	OpWrite    Op = "write"
	OpSync     Op = "sync"
	OpTruncate Op = "truncate"
	OpAllocate Op = "allocate"
	OpPunch    Op = "punch"
	OpStat     Op = "stat"
)

// Mutates reports whether the call changes what a crash may leave.
func (op Op) Mutates() bool { return op != OpOpen && op != OpList && op != OpRead && op != OpStat }

// Call is one call, with the name that its file had when opened.
type Call struct {
	Op   Op
	Name string
}

type faults struct {
	calls, mutations int
	crashAt, failAt  int
	failure          error
	crashed          bool
	observer         func(Call)
}

// Calls returns the number of calls so far.
func (m *FS) Calls() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.calls
}

// Mutations returns the number of mutating calls so far.
func (m *FS) Mutations() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.mutations
}

// CrashAt makes the nth mutating call from now, counted from 1, and all calls
// after it fail with ErrCrashed and have no effect.
func (m *FS) CrashAt(n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.crashAt = m.mutations + n
}

// Crash makes all further calls fail with ErrCrashed.
func (m *FS) Crash() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.crashed = true
}

// Crashed reports whether the crash has come.
func (m *FS) Crashed() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.crashed
}

// FailAt makes the nth call from now, counted from 1, return err. A write may
// first store some of its sectors. A file's sync may, as on Linux, mark sectors
// clean without storing them: they still read back, but no later sync saves them.
func (m *FS) FailAt(n int, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failAt = m.calls + n
	m.failure = err
}

// Observe has observer run before each call, or nothing if it is nil. It may use
// the FS, for example to clone it or to make this call fail with FailAt(1, err).
func (m *FS) Observe(observer func(Call)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.observer = observer
}

// do counts a call and runs it, or runs botch, if not nil, when it is to fail.
func (m *FS) do(call Call, botch func(*rand.Rand), run func() error) error {
	m.mu.Lock()
	if observer := m.observer; observer != nil && !m.crashed {
		m.mu.Unlock()
		observer(call)
		m.mu.Lock()
	}
	defer m.mu.Unlock()
	if m.crashed {
		return ErrCrashed
	}
	m.calls++
	if call.Op.Mutates() {
		m.mutations++
		if m.mutations == m.crashAt {
			m.crashed = true
			return ErrCrashed
		}
	}
	if m.calls != m.failAt {
		return run()
	}
	if botch != nil {
		botch(rand.New(rand.NewPCG(uint64(m.calls), 0)))
	}
	return m.failure
}
