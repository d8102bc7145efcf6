// Package postgres keeps a feed's history and its fileset's current tree in
// PostgreSQL.
//
// A batch's rows and the cursor commit together, and the acknowledgement follows.
// What the feed repeats after a crash is at or before the cursor and is dropped,
// so each entry is stored exactly once.
//
// A connection stores the entries of one session, a batch in each transaction, in three parts:
// the stream is the cursor (lfs_streams), the history a row for each entry (lfs_entries), and
// the tree the fileset as it is now (lfs_files and lfs_roots). The tables are in schema/.
package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

const (
	// batchSize is how many waiting entries make a transaction large enough.
	batchSize = 10_000
	// leastBatchSize is where making transactions smaller stops helping against a timeout.
	leastBatchSize = 50
	// linger is how long a smaller batch waits for more. Without it a steady trickle
	// would have sink and database spend a core on tiny transactions.
	linger = 50 * time.Millisecond
)

// Deliver stores a feed in a database, as sink.Follow describes.
func Deliver(ctx context.Context, source sink.Source, db Database) error {
	d := &delivery{source: source, db: db, batchSize: batchSize}
	return sink.Follow(ctx, source, func(ctx context.Context, s *sink.Session) error {
		err := translate(d.consume(ctx, s), d.connected)
		if refusal, ok := errors.AsType[*format.Error](err); ok && source.Drain && !d.connected {
			return refusal // Whoever waits for a drain wants to hear of a wrong address.
		}
		return err
	})
}

// delivery is what outlasts a connection.
type delivery struct {
	source    sink.Source
	db        Database
	connected bool // at least once
	batchSize int  // the most entries in a transaction
	// A rescan that was asked for begins at or before this entry of this stream.
	rescanStream uint32
	rescanBy     format.Seq
}

func (d *delivery) consume(ctx context.Context, s *sink.Session) error {
	volume, err := s.Client.Status(ctx)
	if err != nil {
		return err
	}
	conn, err := d.db.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if !d.connected {
		d.connected = true
		d.checkPolicy(s.Info.Policy)
	}
	c := &connection{delivery: d, source: d.source, session: s, conn: conn}
	if err := c.open(ctx, volume.UUID); err != nil {
		return err
	}
	return c.run(ctx)
}

func (d *delivery) checkPolicy(p format.Policy) {
	var cause string
	switch lacking := format.MaskReplicate &^ p.Mask; {
	case lacking != 0:
		cause = "its mask lacks " + lacking.String()
	case len(p.Users) > 0:
		cause = "it records only some users"
	case p.RateLimit:
		cause = "it has a rate limit"
	default:
		return
	}
	d.source.Notef("warning: feed %s leaves out changes, as %s; lfs_files is exact only after 'lfs feed rescan'",
		format.Quote(d.source.Feed), cause)
}
