package changelog

// A volume that has begun something which another must complete is its originator. It
// records that first, tells the other, the replicator, until that has committed, and only
// then cancels the record. The record is an intent for no consumer, which recovery leaves open.

import (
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
	err := l.writer.write(llog.NeedOrdinary, func() {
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
func (l *Log) Originated() []Obligation { return l.obligations }
