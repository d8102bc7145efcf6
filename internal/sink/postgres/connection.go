package postgres

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// connection stores the entries of one session.
type connection struct {
	delivery  *delivery
	source    sink.Source
	session   *sink.Session
	conn      *pgx.Conn
	stream    *stream
	history   *copier
	tree      *tree
	batch     []format.Entry
	rescanned bool // it has asked for a rescan
}

func (c *connection) open(ctx context.Context, volumeUUID string) error {
	charset := charsetOf(c.conn.PgConn().ParameterStatus("server_encoding"))
	if err := transact(ctx, c.conn, func(tx pgx.Tx) error { return migrate(ctx, tx) }); err != nil {
		return err
	}
	err := transact(ctx, c.conn, func(tx pgx.Tx) (err error) {
		c.stream, err = findStream(ctx, tx, charset, volumeUUID, c.session.Info)
		return err
	})
	c.history = newCopier(charset, "lfs_entries", entryColumns)
	files := newCopier(charset, "lfs_files", fileColumns)
	c.tree = &tree{session: c.session, stream: c.stream, copier: files, notef: c.source.Notef}
	return err
}

func (c *connection) run(ctx context.Context) error {
	// The fileset may have changed, or entries have expired, with none to show for it.
	if c.session.Info.Pending() == 0 {
		if err := c.store(ctx, nil); err != nil {
			return err
		}
	}
	for more := true; more; {
		if err := c.askForRescan(ctx); err != nil {
			return err
		}
		more = c.gather()
		if !more && len(c.batch) == 0 {
			break
		}
		if err := c.deliverInParts(ctx, c.batch); err != nil {
			return c.unlessDestroyed(err)
		}
	}
	switch {
	case c.session.Err() != nil:
		return c.session.Err()
	case c.session.Destroyed():
		return nil
	}
	err := c.askForRescan(ctx)
	if err == nil && c.rescanned {
		return sink.ErrReopen // This drain began too early to include the rescan.
	}
	return err
}

// unlessDestroyed drops the error of asking about a fileset that went with its feed.
func (c *connection) unlessDestroyed(err error) error {
	if c.session.Destroyed() && errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}

// gather collects a batch, which is empty if syncRoots is due first. It reports
// whether more can come.
func (c *connection) gather() (more bool) {
	c.batch = c.batch[:0]
	for timeout := time.After(rootSyncInterval); len(c.batch) < c.delivery.batchSize; {
		select {
		case entries, more := <-c.session.Batches:
			if !more {
				return false
			}
			if len(c.batch) == 0 {
				timeout = time.After(linger)
			}
			c.batch = append(c.batch, entries...)
		case <-timeout:
			return true
		}
	}
	return true
}

// deliverInParts learns from statement_timeout how large a transaction can be. Until then
// it has one for all the entries.
func (c *connection) deliverInParts(ctx context.Context, entries []format.Entry) error {
	for {
		part := entries
		if c.delivery.batchSize < batchSize {
			part = entries[:min(len(entries), c.delivery.batchSize)]
		}
		err := c.deliver(ctx, part)
		if wasTooSlow(err) && ctx.Err() == nil && len(part) > leastBatchSize {
			c.delivery.batchSize = max(min(len(part), c.delivery.batchSize)/2, leastBatchSize)
			c.source.Notef("PostgreSQL cancelled a transaction of %d entries; going on with %d at most",
				len(part), c.delivery.batchSize)
			return sink.ErrReopen
		}
		entries = entries[len(part):]
		if err != nil || len(entries) == 0 {
			return err
		}
	}
}

func (c *connection) deliver(ctx context.Context, entries []format.Entry) error {
	fresh := entries
	for len(fresh) > 0 && c.stream.last.Repeats(&fresh[0]) {
		fresh = fresh[1:]
	}
	if len(fresh) > 0 && c.stream.last.Rewinds(&fresh[0]) {
		return c.restart(ctx, fresh[0].Seq)
	}
	if err := c.store(ctx, fresh); err != nil || len(entries) == 0 {
		return err
	}
	return c.session.Ack(entries[len(entries)-1].Seq)
}

// restart ends a stream whose feed uses its numbers a second time, from this one on.
func (c *connection) restart(ctx context.Context, from format.Seq) error {
	if err := transact(ctx, c.conn, func(tx pgx.Tx) error { return c.stream.end(ctx, tx) }); err != nil {
		return err
	}
	c.source.Notef("feed %s went back to entry %d, as after a restore; a new stream follows stream %d",
		format.Quote(c.source.Feed), from, c.stream.id)
	if err := c.session.Ack(from - 1); err != nil {
		return err
	}
	return sink.ErrReopen
}

// store writes entries that are new, and the cursor, in one transaction. With no entries it
// still brings the tree up to date.
func (c *connection) store(ctx context.Context, entries []format.Entry) error {
	missedBefore := c.stream.missed
	err := transact(ctx, c.conn, func(tx pgx.Tx) error {
		if err := c.stream.lock(ctx, tx); err != nil {
			return err
		}
		if len(entries) == 0 {
			c.stream.skipTo(c.session.Info.AckedSeq + 1)
		}
		if err := c.tree.begin(ctx, tx); err != nil {
			return err
		}
		for rest := entries; len(rest) > 0; {
			n := c.tree.runLength(rest)
			if err := c.storeRun(ctx, tx, rest[:n]); err != nil {
				return err
			}
			rest = rest[n:]
		}
		if err := c.tree.complete(ctx, tx); err != nil {
			return err
		}
		return c.stream.save(ctx, tx)
	})
	if missed := c.stream.missed - missedBefore; err == nil && missed > 0 {
		c.source.Notef("feed %s: missed %d of its entries, which expired, were damaged or went to another reader; "+
			"a rescan will mend lfs_files",
			format.Quote(c.source.Feed), missed)
	}
	return err
}

// storeRun keeps the database busy: the history is encoded while it reads the tree's
// rows, and those are changed while it stores the history.
func (c *connection) storeRun(ctx context.Context, tx pgx.Tx, entries []format.Entry) error {
	var background sync.WaitGroup
	background.Go(func() {
		for i := range entries {
			c.history.entry(c.stream.id, &entries[i])
		}
	})
	rows, err := c.tree.load(ctx, tx, entries)
	background.Wait()
	if err != nil {
		return err
	}
	var historyErr error
	background.Go(func() { historyErr = c.history.send(ctx, tx) })
	err = c.tree.apply(ctx, rows, entries)
	background.Wait()
	if err := cmp.Or(historyErr, err); err != nil {
		return err
	}
	return c.tree.store(ctx, rows, &entries[len(entries)-1])
}

// askForRescan has the server start a rescan if the tree needs one, and none is on its way.
func (c *connection) askForRescan(ctx context.Context) error {
	onItsWay := c.delivery.rescanStream == c.stream.id && c.stream.last.Seq < c.delivery.rescanBy
	if !c.stream.needsRescan || onItsWay {
		return nil
	}
	client := c.session.Client
	feed, err := client.FeedInfo(ctx, c.source.Feed)
	gone := errors.Is(err, syscall.ENOENT) || err == nil && feed.UUID != c.session.Info.UUID
	if gone || feed.Aborted {
		return nil // The reader will tell of a destruction, and resuming brings entries.
	}
	if err == nil {
		err = client.FeedRescan(ctx, c.source.Feed)
	}
	if err == nil {
		feed, err = client.FeedInfo(ctx, c.source.Feed)
	}
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.ENOENT) {
		return nil // It has just aborted or gone, or needs this sink to make room first.
	}
	c.delivery.rescanStream = c.stream.id
	c.delivery.rescanBy = feed.LastSeq
	c.rescanned = true
	return err
}
