package mutate

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Journal saves what an operation destroys. The Op is nil if nothing has to be saved.
type Journal interface {
	BeforeNames(by journal.Actor, names ...journal.Name) (*journal.Op, error)
	BeforeChange(by journal.Actor, change journal.Change) (*journal.Op, error)
}

// Filesets passes marks from file to file, as a fileset.Registry does.
type Filesets interface {
	PrepareTakeover(replaced, heir format.FID) (*fileset.Takeover, error)
	IsPrepared(t *fileset.Takeover, replaced, heir format.FID) bool
	PassMarks(t *fileset.Takeover, lastLink bool)
	EndTakeover(t *fileset.Takeover) error
}

// entryLog is what a Mutator needs of a changelog.Log.
type entryLog interface {
	BeginOperation()
	EndOperation()
	PauseOperations()
	ResumeOperations()

	Intend(ev *changelog.Event) (changelog.Intent, error)
	recordBatch(need llog.Need, steps batch) error

	IntendCrossing(x *changelog.Crossing) error
	RecordCrossing(need llog.Need, x *changelog.Crossing) error
	DropCrossing(x *changelog.Crossing) error
}

// batch holds the steps of one write to the log; those left zero add nothing. It is an array
// because a slice that is passed through an interface would move to the heap.
type batch [4]changelog.Step

// volumeLog is the entryLog of a real volume.
type volumeLog struct{ *changelog.Log }

func (l volumeLog) recordBatch(need llog.Need, steps batch) error { return l.Record(need, steps[:]...) }

// Mutator changes one volume's tree. It is safe for concurrent use.
type Mutator struct {
	log      entryLog
	journal  Journal
	filesets Filesets
	endOp    func(op *journal.Op, succeeded bool)

	// The log's gate guards these: they are written only during a pause.
	paused   bool
	prepared *fileset.Takeover // what was stored ahead of this pause
}

// New returns a Mutator for the volume that has these parts.
func New(log *changelog.Log, images Journal, filesets Filesets) *Mutator {
	return &Mutator{log: volumeLog{Log: log}, journal: images, filesets: filesets, endOp: (*journal.Op).Done}
}

// Apply prepares an operation and calls act, which changes the tree. act gets the Op of the
// images, which may be nil, in order to park a directory.
//
// If Apply fails, nothing is left to do. Otherwise exactly one of the result's methods must follow.
func (m *Mutator) Apply(operation Operation, act func(*journal.Op) error) (Applied, error) {
	a := Applied{
		mutator:    m,
		event:      operation.Event,
		sideEffect: operation.SideEffect,
		crossing:   operation.Crossing,
		lastLink:   operation.Takeover.lastLink,
	}
	var err error
	a.takeover, err = m.beginTakeover(operation.Takeover)
	if err != nil {
		return Applied{}, err
	}
	a.Op, err = m.saveImages(operation.By, &operation.Images)
	if err != nil {
		m.leaveTakeover(a.takeover)
		return Applied{}, err
	}
	var actErr error
	err = a.intend()
	if err == nil {
		actErr = act(a.Op)
		err = actErr
	}
	m.endOp(a.Op, err == nil)
	if err == nil {
		return a, nil
	}
	if actErr != nil && operation.RecordFailure {
		a.recordFailure(actErr)
	} else {
		a.dropIntents()
	}
	m.leaveTakeover(a.takeover)
	return Applied{}, err
}

// WithImages saves images and calls act, for a change that has no entry of its own because
// an intent stands for it already: that of a file which is open for writing, or that of the
// operation in whose act WithImages is called.
func (m *Mutator) WithImages(by journal.Actor, images Images, act func() error) error {
	op, err := m.saveImages(by, &images)
	if err != nil {
		return err
	}
	err = act()
	m.endOp(op, err == nil)
	return err
}

func (m *Mutator) saveImages(by journal.Actor, images *Images) (*journal.Op, error) {
	switch {
	case images.ofFile:
		return m.journal.BeforeChange(by, images.change)
	case images.nameCount > 0:
		// The journal keeps the names, so only this copy moves to the heap.
		names := make([]journal.Name, images.nameCount)
		copy(names, images.names[:])
		return m.journal.BeforeNames(by, names...)
	}
	return nil, nil
}

// Refuse records that a user's request has failed with err, which it returns. ev is nil if
// no consumer could want that, and intent is 0 unless the request has one to settle.
func (m *Mutator) Refuse(ev *changelog.Event, intent changelog.Intent, err error) error {
	if ev != nil {
		a := Applied{mutator: m, event: ev, intent: intent}
		a.recordFailure(err)
	}
	return err
}
