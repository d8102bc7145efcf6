package mutate

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

var (
	member   = &tree.File{FID: format.FID{Seq: 1}}
	other    = &tree.File{FID: format.FID{Seq: 2}}
	unmarked = &tree.File{FID: format.FID{Seq: 3}}
	heir     = format.FID{Seq: 9}
)

// world is a log, a journal and filesets that note each step, and fail the one they are told to.
type world struct {
	t      *testing.T
	steps  []string
	failAt int // the number of the step that fails, from 1

	paused    bool
	intents   map[changelog.Intent]bool
	crossings int
	entries   []format.Entry
	ops       int
	marks     map[format.FID]int // the version of each marked file's marks
	takeovers map[*fileset.Takeover]stored
}

type stored struct {
	replaced format.FID
	version  int
}

func newWorld(t *testing.T) (*world, *Mutator) {
	w := &world{
		t:         t,
		intents:   map[changelog.Intent]bool{},
		marks:     map[format.FID]int{member.FID: 1, other.FID: 1},
		takeovers: map[*fileset.Takeover]stored{},
	}
	return w, &Mutator{log: w, journal: w, filesets: w, endOp: w.endOp}
}

func (w *world) note(step string) { w.steps = append(w.steps, step) }

func (w *world) try(step string) error {
	w.note(step)
	if len(w.steps) == w.failAt {
		return syscall.ENOSPC
	}
	return nil
}

func (w *world) act(*journal.Op) error { return w.try("act") }

func (w *world) BeginOperation() {}
func (w *world) EndOperation()   {}

func (w *world) PauseOperations() {
	w.note("pause")
	w.paused = true
}

func (w *world) ResumeOperations() {
	w.note("resume")
	w.paused = false
}

func (w *world) Intend(*changelog.Event) (changelog.Intent, error) {
	if err := w.try("intent"); err != nil {
		return 0, err
	}
	intent := changelog.Intent(len(w.steps))
	w.intents[intent] = true
	return intent, nil
}

// recordBatch settles even when it fails, as recovery would.
func (w *world) recordBatch(_ llog.Need, steps batch) error {
	for _, step := range steps {
		delete(w.intents, step.Settles)
		if step.Event != nil {
			w.entries = append(w.entries, step.Event.Entry)
		}
	}
	return w.try("write")
}

// IntendCrossing leaves its intents even when it fails, as its commit may be what has failed.
func (w *world) IntendCrossing(*changelog.Crossing) error {
	w.crossings++
	return w.try("intent")
}

func (w *world) RecordCrossing(_ llog.Need, x *changelog.Crossing) error {
	w.entries = append(w.entries, x.Entry)
	return w.DropCrossing(x)
}

func (w *world) DropCrossing(*changelog.Crossing) error {
	w.crossings--
	return w.try("write")
}

func (w *world) BeforeNames(journal.Actor, ...journal.Name) (*journal.Op, error) {
	return w.BeforeChange(journal.Actor{}, journal.Change{})
}

func (w *world) BeforeChange(journal.Actor, journal.Change) (*journal.Op, error) {
	if err := w.try("images"); err != nil {
		return nil, err
	}
	w.ops++
	return &journal.Op{}, nil
}

func (w *world) endOp(op *journal.Op, succeeded bool) {
	if op != nil {
		w.note(fmt.Sprintf("done(%v)", succeeded))
		w.ops--
	}
}

func (w *world) commit(step string) error {
	if w.paused {
		w.t.Errorf("%s commits during a pause: %v", step, w.steps)
	}
	return w.try(step)
}

func (w *world) PrepareTakeover(replaced, _ format.FID) (*fileset.Takeover, error) {
	if w.marks[replaced] == 0 {
		return nil, nil
	}
	if err := w.commit("prepare"); err != nil {
		return nil, err
	}
	t := &fileset.Takeover{}
	w.takeovers[t] = stored{replaced: replaced, version: w.marks[replaced]}
	return t, nil
}

func (w *world) IsPrepared(t *fileset.Takeover, replaced, _ format.FID) bool {
	if t == nil {
		return w.marks[replaced] == 0
	}
	return w.takeovers[t] == stored{replaced: replaced, version: w.marks[replaced]}
}

func (w *world) PassMarks(*fileset.Takeover, bool) { w.note("pass") }

func (w *world) EndTakeover(t *fileset.Takeover) error {
	delete(w.takeovers, t)
	return w.commit("end")
}

func (w *world) checkNothingOpen() {
	w.t.Helper()
	open := len(w.intents) + w.crossings + w.ops + len(w.takeovers)
	if open != 0 || w.paused {
		w.t.Errorf("after %v: %d intents, %d crossings, %d ops and %d takeovers are open; paused is %v",
			w.steps, len(w.intents), w.crossings, w.ops, len(w.takeovers), w.paused)
	}
}

func (w *world) checkSteps(want string) {
	w.t.Helper()
	if got := strings.Join(w.steps, " "); got != want {
		w.t.Errorf("the steps were\n%s, want\n%s", got, want)
	}
	w.checkNothingOpen()
}

func rename(replaced *tree.File) Operation {
	return Operation{Images: OfRename(journal.Name{}, journal.Name{}), Event: &changelog.Event{}, Takeover: Replacing(replaced, heir)}
}

func perform(m *Mutator, operation Operation, act func(*journal.Op) error) error {
	applied, err := m.Apply(operation, act)
	if err != nil {
		return err
	}
	return applied.Record()
}

func foreseeing(replaced *tree.File) func() Takeover {
	return func() Takeover { return Replacing(replaced, heir) }
}

var operations = []struct {
	name  string
	steps string
	run   func(w *world, m *Mutator) error
}{
	{
		name:  "rename with a whiteout",
		steps: "prepare images intent intent act done(true) write pass end",
		run: func(w *world, m *Mutator) error {
			operation := rename(member)
			operation.SideEffect = &changelog.Event{}
			operation.RecordFailure = true
			return perform(m, operation, w.act)
		},
	},
	{
		name:  "paused rename of a file with no marks",
		steps: "pause images intent act done(true) write resume",
		run: func(w *world, m *Mutator) error {
			return m.Paused(foreseeing(unmarked), func() error { return perform(m, rename(unmarked), w.act) })
		},
	},
	{
		name:  "paused crossing",
		steps: "pause resume prepare pause images intent act done(true) write pass resume end",
		run: func(w *world, m *Mutator) error {
			operation := Operation{
				Images:   OfName(journal.Name{}),
				Crossing: &changelog.Crossing{Event: &changelog.Event{}},
				Takeover: Replacing(member, heir),
			}
			return m.Paused(foreseeing(member), func() error { return perform(m, operation, w.act) })
		},
	},
	{
		name: "remove a file and bring another back",
		steps: "pause resume prepare pause images intent act done(true) write pass " +
			"images intent act done(true) write resume end",
		run: func(w *world, m *Mutator) error {
			return m.Paused(foreseeing(member), func() error {
				remove := Operation{Images: OfName(journal.Name{}), Event: &changelog.Event{}, Takeover: Replacing(member, heir)}
				if err := perform(m, remove, w.act); err != nil {
					return err
				}
				return perform(m, Operation{Images: OfName(journal.Name{}), Event: &changelog.Event{}}, w.act)
			})
		},
	},
	{
		name:  "several images under one intent",
		steps: "intent images act done(true) images act done(true) write",
		run: func(w *world, m *Mutator) error {
			write := func() error { return w.act(nil) }
			return perform(m, Operation{Event: &changelog.Event{}}, func(*journal.Op) error {
				if err := m.WithImages(journal.Actor{}, OfFile(journal.Change{}), write); err != nil {
					return err
				}
				return m.WithImages(journal.Actor{}, OfFile(journal.Change{}), write)
			})
		},
	},
	{
		name:  "an act that changes nothing",
		steps: "images intent act done(true) write",
		run: func(w *world, m *Mutator) error {
			applied, err := m.Apply(Operation{Images: OfFile(journal.Change{}), Event: &changelog.Event{}}, w.act)
			if err == nil {
				applied.Discard()
			}
			return err
		},
	},
}

func TestStepsComeInOrder(t *testing.T) {
	for _, operation := range operations {
		t.Run(operation.name, func(t *testing.T) {
			w, m := newWorld(t)
			if err := operation.run(w, m); err != nil {
				t.Fatal(err)
			}
			w.checkSteps(operation.steps)
		})
	}
}

func TestEveryFailureIsUnwound(t *testing.T) {
	refusing := []string{"prepare", "images", "intent", "act"}
	for _, operation := range operations {
		for i, step := range strings.Fields(operation.steps) {
			t.Run(fmt.Sprintf("%s/%d %s", operation.name, i, step), func(t *testing.T) {
				w, m := newWorld(t)
				w.failAt = i + 1
				err := operation.run(w, m)
				w.checkNothingOpen()
				if !slices.Contains(refusing, step) {
					return
				}
				if !errors.Is(err, syscall.ENOSPC) {
					t.Errorf("the result is %v", err)
				}
				for _, later := range w.steps[i+1:] {
					if later == "act" || later == "pass" || later == "done(true)" {
						t.Errorf("%s follows the failure: %v", later, w.steps)
					}
				}
			})
		}
	}
}

func TestOnlyAUsersFailureIsAnEntry(t *testing.T) {
	for _, user := range []bool{false, true} {
		w, m := newWorld(t)
		operation := rename(unmarked)
		operation.Event.Flags = format.FlagReplaced | format.FlagLastLink
		operation.SideEffect = &changelog.Event{}
		operation.RecordFailure = user
		_ = perform(m, operation, func(*journal.Op) error { return syscall.EACCES })
		w.checkSteps("images intent intent done(false) write")
		if !user && len(w.entries) != 0 {
			t.Errorf("the server's own failure has entries: %+v", w.entries)
		}
		if user && (len(w.entries) != 1 || w.entries[0].Result != syscall.EACCES || w.entries[0].Flags != 0) {
			t.Errorf("a user's failure has these entries: %+v", w.entries)
		}
	}
}

func TestTakeoverIsPreparedAgainAfterAChange(t *testing.T) {
	const again = "pause resume prepare pause resume end prepare pause images intent act done(true) write pass resume end"
	const needless = "pause resume prepare pause resume end pause images intent act done(true) write resume"
	for name, test := range map[string]struct {
		file    *tree.File
		version int
		steps   string
	}{
		"another member has the name": {file: other, version: 1, steps: again},
		"the marks have changed":      {file: member, version: 2, steps: again},
		"the marks are gone":          {file: member, version: 0, steps: needless},
		"the name is free":            {file: nil, version: 1, steps: needless},
	} {
		t.Run(name, func(t *testing.T) {
			w, m := newWorld(t)
			foresee := func() Takeover {
				if !slices.Contains(w.steps, "prepare") {
					return Replacing(member, heir)
				}
				w.marks[member.FID] = test.version
				return Replacing(test.file, heir)
			}
			if err := m.Paused(foresee, func() error { return perform(m, rename(test.file), w.act) }); err != nil {
				t.Fatal(err)
			}
			w.checkSteps(test.steps)
		})
	}
}

func TestUnforeseenTakeoverIsRefused(t *testing.T) {
	w, m := newWorld(t)
	err := m.Paused(foreseeing(member), func() error { return perform(m, rename(other), w.act) })
	if !errors.Is(err, errUnforeseen) {
		t.Errorf("the result is %v", err)
	}
	w.checkSteps("pause resume prepare pause resume end")
}

// silent is a volume that allocates nothing.
type silent struct {
	entryLog
	Journal
	Filesets
}

func (silent) PauseOperations()                                                {}
func (silent) ResumeOperations()                                               {}
func (silent) Intend(*changelog.Event) (changelog.Intent, error)               { return 1, nil }
func (silent) recordBatch(llog.Need, batch) error                              { return nil }
func (silent) BeforeChange(journal.Actor, journal.Change) (*journal.Op, error) { return nil, nil }
func (silent) IsPrepared(*fileset.Takeover, format.FID, format.FID) bool {
	return true
}

func TestNothingIsAllocated(t *testing.T) {
	m := &Mutator{log: silent{}, journal: silent{}, filesets: silent{}, endOp: (*journal.Op).Done}
	ev := &changelog.Event{}
	allocations := testing.AllocsPerRun(100, func() {
		acts := 0
		operation := Operation{Images: OfFile(journal.Change{}), Event: ev, Takeover: Replacing(unmarked, heir)}
		_ = m.Paused(func() Takeover { return operation.Takeover }, func() error {
			return perform(m, operation, func(*journal.Op) error {
				acts++
				return nil
			})
		})
	})
	if allocations != 0 {
		t.Errorf("an operation allocates %v times", allocations)
	}
}
