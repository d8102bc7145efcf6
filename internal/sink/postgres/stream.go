package postgres

import (
	"context"
	"errors"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
	"github.com/llfeed/llfeed/llapi"
)

// stream is a row of lfs_streams.
type stream struct {
	id     uint32
	last   sink.Position
	missed uint64
	// needsRescan says that the tree cannot be trusted until a full rescan.
	needsRescan bool
	// rescanSeq is the gap that began a full rescan, until its end. Names that
	// nothing has confirmed by then are gone.
	rescanSeq format.Seq
}

// findStream returns the feed's stream, which it starts if need be. Locking the row
// waits out a commit that an earlier connection may still have under way.
func findStream(ctx context.Context, tx pgx.Tx, c charset, volumeUUID string, feed llapi.FeedInfo) (*stream, error) {
	s := &stream{}
	var same bool
	err := tx.QueryRow(ctx, `
		SELECT id, feed_uuid = $3, last_seq, last_epoch, missed, needs_rescan, rescan_seq
		FROM lfs_streams WHERE volume_uuid = $1 AND feed = $2 AND ended IS NULL FOR UPDATE`,
		volumeUUID, c.text(feed.Name), feed.UUID,
	).Scan(&s.id, &same, &s.last.Seq, &s.last.Epoch, &s.missed, &s.needsRescan, &s.rescanSeq)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return startStream(ctx, tx, c, volumeUUID, feed)
	case err != nil:
		return nil, err
	case same:
		_, err := tx.Exec(ctx, `UPDATE lfs_streams SET volume = $2 WHERE id = $1`, s.id, c.text(feed.Volume))
		return s, err
	}
	if err := s.end(ctx, tx); err != nil { // It is that of an earlier feed with the same name.
		return nil, err
	}
	return startStream(ctx, tx, c, volumeUUID, feed)
}

func startStream(ctx context.Context, tx pgx.Tx, c charset, volumeUUID string, feed llapi.FeedInfo) (*stream, error) {
	s := &stream{needsRescan: true}
	return s, tx.QueryRow(ctx, `
		INSERT INTO lfs_streams (volume, volume_uuid, feed, feed_uuid, fileset) VALUES ($1, $2, $3, $4, $5) RETURNING id`,
		c.text(feed.Volume), volumeUUID, c.text(feed.Name), feed.UUID, c.text(feed.Fileset),
	).Scan(&s.id)
}

// end keeps the stream's history, and drops its tree, which nothing would keep current.
func (s *stream) end(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `
		WITH files AS (DELETE FROM lfs_files WHERE stream = $1), roots AS (DELETE FROM lfs_roots WHERE stream = $1)
		UPDATE lfs_streams SET ended = now() WHERE id = $1`, s.id)
	return err
}

// lock takes the stream for a transaction, and checks that nobody else has moved its cursor.
func (s *stream) lock(ctx context.Context, tx pgx.Tx) error {
	found, err := tx.Exec(ctx, `
		SELECT FROM lfs_streams WHERE id = $1 AND last_seq = $2 AND ended IS NULL FOR UPDATE`, s.id, s.last.Seq)
	if err == nil && found.RowsAffected() == 0 {
		return format.Errorf(syscall.EBUSY,
			"something else has changed stream %d in lfs_streams; "+
				"give a copy of a volume a feed with another name", s.id)
	}
	return err
}

func (s *stream) save(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `
		UPDATE lfs_streams SET last_seq = $2, last_epoch = $3, missed = $4, needs_rescan = $5, rescan_seq = $6, updated = now()
		WHERE id = $1`, s.id, s.last.Seq, s.last.Epoch, s.missed, s.needsRescan, s.rescanSeq)
	return err
}

// requireRescan gives up a full rescan that is under way, and calls for a new one.
func (s *stream) requireRescan() {
	s.needsRescan = true
	s.rescanSeq = 0
}

// awaitsRescan reports whether the server will yet name every file.
func (s *stream) awaitsRescan() bool { return s.needsRescan || s.rescanSeq != 0 }

// skipTo moves the cursor over entries that will never come, up to the one before next.
func (s *stream) skipTo(next format.Seq) {
	if next > s.last.Seq+1 {
		s.missed += s.last.Missed(next)
		s.last.Seq = next - 1
		s.requireRescan()
	}
}

// advance moves the cursor past an entry.
func (s *stream) advance(e *format.Entry) {
	s.skipTo(e.Seq)
	s.last = sink.PositionOf(e)
	switch {
	case e.Event == format.EventGap && e.Since == 0:
		s.needsRescan = false
		s.rescanSeq = e.Seq
	case s.rescanSeq != 0 && (e.Event == format.EventGap || e.Event == format.EventAborted):
		s.requireRescan() // What the rescan has named so far may have gone unseen.
	}
}
