package mutate

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Applied is an operation that has changed the tree and awaits its entry.
type Applied struct {
	// Op holds the operation's images, and is nil if there are none. It has ended.
	Op *journal.Op

	mutator          *Mutator
	event            *changelog.Event
	intent           changelog.Intent
	sideEffect       *changelog.Event
	sideEffectIntent changelog.Intent
	crossing         *changelog.Crossing
	takeover         *fileset.Takeover
	lastLink         bool
}

// Record writes the entries and completes the takeover.
//
// The change stands even if Record fails, which a full disk never makes it. The log then
// refuses every later operation, and recovery settles this one.
func (a *Applied) Record() error {
	defer a.completeTakeover()
	if a.crossing != nil {
		return a.mutator.log.RecordCrossing(llog.NeedVital, a.crossing)
	}
	return a.write(llog.NeedVital, a.entries())
}

// RecordOpened is Record for the creation of a file that is open at once. It adds the entry of
// the open and the intent of the writer to the same write.
//
// It fails only if the creation had no intent, so that the log has set no space aside, and
// the rest could not be recorded. The open must then be refused.
func (a *Applied) RecordOpened(opened, writer changelog.Step) error {
	defer a.completeTakeover()
	steps := a.entries()
	steps[2] = opened
	steps[3] = writer
	if !a.hasIntent() {
		return a.write(llog.NeedOrdinary, steps)
	}
	_ = a.write(llog.NeedVital, steps) // Recovery settles the intent.
	return nil
}

// Discard takes the place of Record if the act has turned out to change nothing.
func (a *Applied) Discard() {
	a.dropIntents()
	a.mutator.leaveTakeover(a.takeover)
}

func (a *Applied) intend() (err error) {
	log := a.mutator.log
	if a.crossing != nil {
		return log.IntendCrossing(a.crossing)
	}
	if a.sideEffect != nil {
		a.sideEffectIntent, err = log.Intend(a.sideEffect)
		if err != nil {
			return err
		}
	}
	if a.event == nil {
		return nil
	}
	if a.Op != nil {
		a.event.Cookie = a.Op.Cookie()
	}
	a.intent, err = log.Intend(a.event)
	return err
}

func (a *Applied) hasIntent() bool { return a.intent != 0 || a.sideEffectIntent != 0 }

func (a *Applied) entries() batch {
	return batch{{Event: a.event, Settles: a.intent}, {Event: a.sideEffect, Settles: a.sideEffectIntent}}
}

// dropIntents settles the intents with no entry. It ignores a failure of the log, as recovery
// comes to the same end, and the caller has an error that says more.
func (a *Applied) dropIntents() {
	if a.crossing != nil {
		_ = a.mutator.log.DropCrossing(a.crossing)
		return
	}
	_ = a.write(llog.NeedVital, batch{{Settles: a.intent}, {Settles: a.sideEffectIntent}})
}

// recordFailure settles the intents with an entry that has the act's error.
func (a *Applied) recordFailure(cause error) {
	if a.event == nil {
		a.dropIntents()
		return
	}
	a.event.Result = format.ErrnoOf(cause)
	a.event.Flags &^= format.FlagReplaced | format.FlagLastLink
	a.sideEffect = nil
	need := llog.NeedOrdinary // Without an intent, no space was set aside for the entry.
	if a.hasIntent() {
		need = llog.NeedVital
	}
	_ = a.write(need, a.entries()) // Nothing has happened, and the volume's status tells of a full log.
}

func (a *Applied) write(need llog.Need, steps batch) error {
	if steps == (batch{}) {
		return nil
	}
	return a.mutator.log.recordBatch(need, steps)
}

func (a *Applied) completeTakeover() {
	if a.takeover != nil {
		a.mutator.filesets.PassMarks(a.takeover, a.lastLink)
		a.mutator.leaveTakeover(a.takeover)
	}
}
