package reconcile

import "github.com/llfeed/llfeed/internal/changelog"

// entriesPerWrite bounds how long a change of filesets or a rescan waits for a write to the log.
const entriesPerWrite = 128

// entryBuffer is where entries wait to be written. Every round uses the same one, so that
// an entry takes no allocation.
type entryBuffer struct {
	entries [entriesPerWrite]changelog.Event
	steps   [entriesPerWrite]changelog.Step
}

// writer passes a round's entries to the log, many at a time.
type writer struct {
	log     Log
	failure *failure
	buffer  *entryBuffer
	waiting int   // how many steps of the buffer are in use
	refused error // the log's, if it has refused a write
}

// next returns the space for the entry that is to be added next.
func (w *writer) next() *changelog.Event { return &w.buffer.entries[w.waiting] }

// add accepts the entry that next has returned, unless the round has failed.
func (w *writer) add(entry *changelog.Event) {
	if w.failure.happened() {
		return
	}
	w.buffer.steps[w.waiting] = changelog.Step{Event: entry}
	w.waiting++
	if w.waiting == entriesPerWrite {
		w.flush()
	}
}

// addCrossing is add for a rename into or out of the tree, which is written by itself.
func (w *writer) addCrossing(entry *changelog.Event, inwards bool) {
	w.flush()
	if !w.failure.happened() {
		w.check(w.log.RecordCrossing(entry, inwards))
	}
}

func (w *writer) flush() {
	if w.waiting > 0 {
		w.check(w.log.Record(w.buffer.steps[:w.waiting]))
		w.waiting = 0
	}
}

func (w *writer) check(err error) {
	if err != nil {
		w.refused = err
		w.failure.set(err)
	}
}
