package changelog

// A volume that has begun something which another must complete is its originator. It
// records that first, tells the other, the replicator, until that has committed, and only
// then cancels the record. The record is an intent for no consumer, which recovery leaves open.

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Obligation is an originator's record.
type Obligation struct {
	Intent
	format.Entry
}

// Originate records an obligation durably, in place of an earlier form of it if it has an Intent.
func (l *Log) Originate(o *Obligation) error {
	var intent Intent
	err := l.write(llog.NeedOrdinary, func() {
		o.Time = l.writer.time()
		l.writer.addIntent(nil, &o.Entry, &intent)
		l.writer.addSettled(o.Intent)
	})
	if err != nil {
		return err
	}
	o.Intent = intent
	return l.Commit()
}

// Cancel ends an obligation. A power failure may bring it back, so replicators must not
// mind being told twice.
func (l *Log) Cancel(o *Obligation) error { return l.Finish(Step{Settles: o.Intent}) }

// Originated returns the obligations that Recover has found, oldest first.
func (l *Log) Originated() []Obligation { return l.originated }

// noteOriginated keeps only the last form of each: a torn write can leave the one before.
func (r *recovery) noteOriginated(o Obligation) {
	i := slices.IndexFunc(r.originated, func(other Obligation) bool { return other.Cookie == o.Cookie })
	if i < 0 {
		r.originated = append(r.originated, o)
	} else if old := r.originated[i].Intent; old < o.Intent {
		r.originated[i] = o
		delete(r.intents, old)
	}
}
