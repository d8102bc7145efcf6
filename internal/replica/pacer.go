package replica

import "time"

const (
	// Changes are sent after a quiet time, which grows with their number: a short stall in a long
	// job must not set off batches that compete with it.
	minQuiet       = 10 * time.Millisecond
	quietPerChange = time.Millisecond
	maxQuiet       = time.Second
	// A sender rests as long as its last batch took, up to maxRest.
	maxRest = 250 * time.Millisecond
)

// pacer says when a batch that nobody has asked for is due.
type pacer struct {
	terms terms
	// began and ended are the times of the last batch. began is zero before the first.
	began, ended time.Time
	// oldest is when the oldest change that is unsent may have been made, or zero if none is known.
	oldest time.Time
	// flushed is when shared mappings were last written out.
	flushed time.Time
}

// dueIn returns how long until so many changes are to be sent, the last of which was quietFor ago.
// It leaves half of the allowed lag for the batch itself.
func (p *pacer) dueIn(now time.Time, changes uint64, quietFor time.Duration) time.Duration {
	if p.oldest.IsZero() {
		p.oldest = now
	}
	untilQuiet := min(minQuiet+time.Duration(changes)*quietPerChange, maxQuiet) - quietFor
	untilRested := min(p.ended.Sub(p.began), maxRest) - now.Sub(p.ended)
	untilLate := p.terms.MaxLag/2 - now.Sub(p.oldest)
	untilAllowed := p.terms.Interval - now.Sub(p.began)
	return max(min(max(untilQuiet, untilRested), untilLate), untilAllowed)
}

// batchEnded notes a batch that was committed, and whether changes were made while it was sent.
func (p *pacer) batchEnded(now time.Time, changedSince bool) {
	p.ended = now
	p.oldest = time.Time{}
	if changedSince {
		p.oldest = p.began
	}
}

// flushesMappings reports whether the lag is shorter than the kernel would hold mapped writes back.
func (p *pacer) flushesMappings() bool { return p.terms.MaxLag < defaultMaxLag }

// flushDueIn returns how long until shared mappings are to be written out, if flushesMappings.
func (p *pacer) flushDueIn(now time.Time) time.Duration { return p.terms.MaxLag/2 - now.Sub(p.flushed) }
