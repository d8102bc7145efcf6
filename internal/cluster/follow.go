package cluster

import (
	"context"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/internal/broker"
)

// rereadInterval bounds how long a watch that has failed unnoticed can hide a change.
const rereadInterval = 5 * time.Minute

var reconnectPause = backoff.Doubling{First: 100 * time.Millisecond, Longest: 2 * time.Second}

// keepFollowing connects to the broker again and again until ctx ends. It calls tried whenever
// the volume has caught up with the definitions, or has failed to.
func (m *Member) keepFollowing(ctx context.Context, tried func()) {
	defer close(m.done)
	failures := 0
	caughtUp := func() {
		failures = 0
		if m.unreachable.Swap(nil) != nil {
			slog.Info("the cluster can be reached again")
		}
		tried()
	}
	for ctx.Err() == nil {
		err := m.follow(ctx, caughtUp)
		if err == nil || ctx.Err() != nil {
			continue
		}
		if m.unreachable.Swap(&err) == nil {
			slog.Warn("cannot reach the cluster", "error", err)
		}
		tried()
		failures++
		_ = reconnectPause.Wait(ctx, failures) // The loop looks at ctx.
	}
}

// follow is one connection, which begins by reading every definition. It returns nil if ctx
// ends, or if all should be read again.
func (m *Member) follow(ctx context.Context, caughtUp func()) error {
	conn, err := broker.Connect(ctx, m.broker, "lfs volume "+m.uuid)
	if err != nil {
		return err
	}
	defer conn.Close()
	broken := conn.StatusChanged(nats.RECONNECTING, nats.CLOSED)
	b, err := openBucket(ctx, conn)
	if err != nil {
		return err
	}
	watchCtx, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	entries, updates, err := b.watch(watchCtx, filesetKeys, feedKeys)
	if err != nil {
		return err
	}
	m.mu.Lock()
	m.catalog.reset(entries)
	m.mu.Unlock()
	m.bucket.Store(b)
	defer m.bucket.Store(nil)

	beat := time.NewTicker(heartbeat)
	defer beat.Stop()
	reread := time.After(rereadInterval)
	mayDiffer := true
	for {
		if err := m.catchUp(ctx, b, mayDiffer); err != nil && ctx.Err() == nil {
			return err
		}
		caughtUp()
		if b.replaced.Load() {
			return nil
		}
		mayDiffer = true
		select {
		case <-ctx.Done():
			m.reportStopped(b)
			return nil
		case <-broken:
			return conn.Explain(nats.ErrConnectionClosed)
		case <-reread:
			return nil
		case <-m.woken:
		case <-beat.C:
			mayDiffer = len(m.Problems()) > 0 // What could not be followed is tried again.
		case entry, open := <-updates:
			if !open {
				return conn.Explain(nats.ErrConnectionClosed)
			}
			m.noteUpdates(entry, updates)
		}
	}
}

// noteUpdates takes a change to the bucket, and those that are queued behind it.
func (m *Member) noteUpdates(first jetstream.KeyValueEntry, queued <-chan jetstream.KeyValueEntry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catalog.note(first)
	for range len(queued) {
		m.catalog.note(<-queued)
	}
}

// catchUp follows the definitions if the volume may differ from them, and then reports.
func (m *Member) catchUp(ctx context.Context, b *bucket, mayDiffer bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if mayDiffer {
		if err := m.catalog.reconcile(ctx, b); err != nil {
			return err
		}
	}
	return m.reporter.report(ctx, b, stateUp)
}
