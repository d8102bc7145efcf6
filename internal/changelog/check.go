package changelog

import (
	"context"
	"errors"

	"github.com/llfeed/llfeed/internal/llog"
)

// Census verifies records, and counts what it has seen of them.
type Census struct {
	Records uint64
	// Highest is the greatest id of a consumer that any of them names.
	Highest ConsumerID
}

// Verify checks a record's body, and counts it. It has the type llog.Verify.
func (c *Census) Verify(r llog.Record) error {
	if _, err := Describe(r); err != nil {
		if damage, ok := errors.AsType[*llog.Damage](err); ok {
			return errors.New(damage.Cause) // The caller says where.
		}
		return err
	}
	c.Records++
	// Describe has decoded each of these.
	switch r.Type {
	case recIntent, recEntry:
		ev, _ := decodeEvent(r)
		for i := range ev.count() {
			c.Highest = max(c.Highest, ev.target(i).id)
		}
	case recCheckpoint:
		cp, _ := decodeCheckpoint(r)
		for id := range cp.Consumers {
			c.Highest = max(c.Highest, id)
		}
	}
	return nil
}

// Check verifies the log while it is in use. Problems tells of what it finds.
func (l *Log) Check(ctx context.Context, census *Census) ([]llog.Damage, error) {
	damage, err := l.catalog.Check(ctx, census.Verify)
	if len(damage) > 0 {
		_ = l.appender.noteDamage(&damage[0]) // It returns its argument.
	}
	return damage, err
}

// Repair repairs a log that nobody has open, and copies what it changes to keep.
// The next start gives every consumer a gap, and uses no number again.
func Repair(fsys llog.FS, uuid llog.UUID, keep llog.FS) (llog.Report, error) {
	return llog.Repair(fsys, llog.RepairOptions{
		UUID: uuid, Verify: new(Census).Verify, Keep: keep,
		Before: func(report llog.Report) error {
			var before llog.Address
			for _, loss := range report.Lost {
				before = loss.Last + 1
			}
			return NoteRepair(fsys, before)
		},
	})
}
