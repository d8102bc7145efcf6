package permit

import "slices"

// The events in this file send the holder's work, and hand the permit back.

// Recalled says that the master has asked for the permit.
type Recalled struct{}

func (Recalled) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	h.recalled = true
	return nil, nil
}

// Stop ends writing until a Command resumes it. It is for a release, and for a replica that its
// master has removed. The work stays unsent until the next batch.
type Stop struct{}

func (Stop) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	if !h.Active() {
		return nil, nil
	}
	return []HolderEffect{FlushMappings{}, Feed{Event: mappingsFlushed{}}}, nil
}

// mappingsFlushed completes a Stop.
type mappingsFlushed struct{}

func (mappingsFlushed) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	h.Record.Returning = h.Record.Exists()
	h.Record.Until = Moment{}
	h.until = 0
	return nil, nil
}

// BatchDue says that it is time to send the holder's work. If MustReturn says so, that is the
// last batch, and the permit is handed back after it.
type BatchDue struct{}

func (BatchDue) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	if !h.MustReturn() {
		return []HolderEffect{SendBatch{}}, nil
	}
	return h.handBackAfter(SendBatch{}), nil
}

// Conflict says that the master will never take the holder's work.
type Conflict struct {
	Why string
}

func (e Conflict) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	return h.handBackAfter(SetAside(e)), nil
}

// handBackAfter stops writing before it saves the work, so that no write can come after that.
func (h Holder) handBackAfter(saveWork HolderEffect) []HolderEffect {
	handBack := []HolderEffect{Feed{Event: Stop{}}, saveWork, SendRelease{Permit: h.Record.ID}}
	return slices.Concat(handBack, forgetPermit())
}

func forgetPermit() []HolderEffect {
	return []HolderEffect{NoteLastWrite{}, Feed{Event: released{}}}
}

// released says that the master no longer has a record of the permit.
type released struct{}

func (released) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	*h = Holder{term: h.term}
	return []HolderEffect{EndJournal{}}, nil
}
