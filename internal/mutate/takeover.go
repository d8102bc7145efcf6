package mutate

import (
	"log/slog"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

// errUnforeseen refuses a takeover of marks that Paused was not told to expect, which takes
// a change to the backing directory itself during the pause.
var errUnforeseen = format.Errorf(syscall.EBUSY, "the name was given to another file meanwhile")

// Paused calls step once, while no other operation is under way. Step may apply any number of
// operations with this Mutator, of which one may have a takeover.
//
// foresee returns that takeover as the tree stands; it may be nil if there is never one. It is
// called during the pause. If marks are to pass, the pause is given up while they are stored,
// and foresee is then asked again, because the name's file or its marks may have changed.
func (m *Mutator) Paused(foresee func() Takeover, step func() error) error {
	prepared, err := m.pause(foresee)
	if err != nil {
		return err
	}
	m.paused = true
	m.prepared = prepared
	defer m.resume()
	return step()
}

// pause returns with operations paused and the foreseen takeover prepared, or with neither.
func (m *Mutator) pause(foresee func() Takeover) (prepared *fileset.Takeover, err error) {
	for {
		m.log.PauseOperations()
		var next Takeover
		if foresee != nil {
			next = foresee()
		}
		if m.filesets.IsPrepared(prepared, next.replaced, next.heir) {
			return prepared, nil
		}
		m.log.ResumeOperations()

		// The commits are an ordinary operation, which keeps changes to the filesets out.
		m.log.BeginOperation()
		m.endTakeover(prepared)
		prepared, err = m.filesets.PrepareTakeover(next.replaced, next.heir)
		m.log.EndOperation()
		if err != nil {
			return nil, err
		}
	}
}

func (m *Mutator) resume() {
	prepared := m.prepared
	m.paused = false
	m.prepared = nil
	m.log.ResumeOperations()
	if prepared != nil {
		m.log.BeginOperation()
		defer m.log.EndOperation()
		m.endTakeover(prepared)
	}
}

// beginTakeover returns the stored takeover of an operation, or nil if no marks are to pass.
func (m *Mutator) beginTakeover(t Takeover) (*fileset.Takeover, error) {
	switch {
	case t.isZero():
		return nil, nil
	case !m.paused:
		return m.filesets.PrepareTakeover(t.replaced, t.heir)
	case m.filesets.IsPrepared(m.prepared, t.replaced, t.heir):
		return m.prepared, nil
	case m.filesets.IsPrepared(nil, t.replaced, t.heir):
		return nil, nil
	}
	return nil, errUnforeseen
}

// leaveTakeover follows the operation that has begun a takeover. During a pause it leaves the
// commit to resume.
func (m *Mutator) leaveTakeover(t *fileset.Takeover) {
	if t != nil && !m.paused {
		m.endTakeover(t)
	}
}

// endTakeover only logs a failure: the marks in memory are right, and the operation's result
// does not depend on a stored mark that is left over.
func (m *Mutator) endTakeover(t *fileset.Takeover) {
	if t == nil {
		return
	}
	if err := m.filesets.EndTakeover(t); err != nil {
		slog.Error("a fileset keeps a member that it no longer needs", "error", err)
	}
}
