// Package cluster shares the names of filesets, and feeds that every volume has, through a
// JetStream key-value bucket.
//
// A volume copies each definition into its own state, and records from that alone, so it
// needs the broker only for changes. Whoever can write the bucket is not trusted with
// files: a definition has no members and no owner, and a feed's name stays with its fileset.
//
// A definition ends only by saying so. One that is merely absent, as from a bucket that was
// lost, is written again by the volumes that have it.
package cluster

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

const (
	heartbeat = 5 * time.Second
	// silentAfter is how long a volume may go without a heartbeat and still count as up.
	silentAfter = 4 * heartbeat
	// rereadEvery bounds how long a watch that has failed unnoticed can hide a change.
	rereadEvery = 5 * time.Minute
	firstPause  = 100 * time.Millisecond
	maxPause    = 2 * time.Second
)

// Volume is what a Member changes and tells of.
type Volume interface {
	MakeFileset(name string) error
	// DestroyFileset gives EBUSY if it is in use.
	DestroyFileset(name string) error
	// MakeFeed makes one that only root may read.
	MakeFeed(*feed.Request) error
	DestroyFeed(*feed.Feed) error
	Describe() *rpc.ServerReport
}

// Config is the volume that joins, and the cluster.
type Config struct {
	Broker   *broker.Options
	UUID     string
	Volume   Volume
	Store    *store.Store
	Log      *changelog.Log
	Filesets *fileset.Registry
	Feeds    *feed.Registry
}

// Member is a volume's part in a cluster.
type Member struct {
	cfg Config
	// bucket is nil while the broker cannot be reached.
	bucket   atomic.Pointer[bucket]
	problems atomic.Pointer[[]string]
	absence  atomic.Pointer[error]
	twin     atomic.Pointer[twin]

	mu     sync.Mutex // held over each change, and taken before the volume's own locks
	shared definitions
	known  memory

	stirred chan struct{}
	cancel  context.CancelFunc
	done    chan struct{}
}

// Join returns once the volume has the cluster's definitions, or has failed to get them.
// It keeps trying then.
func Join(cfg Config) (*Member, error) {
	m := &Member{cfg: cfg, stirred: make(chan struct{}, 1), done: make(chan struct{})}
	if err := m.known.load(cfg.Store); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	m.cancel = cancel
	tried := make(chan struct{})
	go m.keepFollowing(ctx, sync.OnceFunc(func() { close(tried) }))
	select {
	case <-tried:
	case <-time.After(broker.Timeout):
		m.absence.CompareAndSwap(nil, new(format.Errorf(syscall.ENOTCONN, "broker %v: no answer in time", cfg.Broker)))
	}
	return m, nil
}

// Leave says that the volume has stopped. It stays listed.
func (m *Member) Leave() {
	m.cancel()
	<-m.done
}

// Stir tells of a change to the volume's own filesets or feeds.
func (m *Member) Stir() {
	select {
	case m.stirred <- struct{}{}:
	default:
	}
}

// Problems says what needs an administrator's attention, a sentence each.
func (m *Member) Problems() (problems []string) {
	if why := m.absence.Load(); why != nil {
		problems = append(problems, (*why).Error()+"; recording goes on, but shared definitions cannot change")
	}
	if other := m.twin.Load(); other != nil && time.Since(other.seen) < 2*silentAfter {
		problems = append(problems, other.name+" is a copy of this one, and the cluster cannot tell them apart; give one a new state")
	}
	if found := m.problems.Load(); found != nil {
		problems = append(problems, *found...)
	}
	return problems
}

func (m *Member) keepFollowing(ctx context.Context, tried func()) {
	defer close(m.done)
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, maxPause) {
		err := m.follow(ctx, func() {
			if pause = firstPause; m.absence.Swap(nil) != nil {
				slog.Info("the cluster can be reached again")
			}
			tried()
		})
		if err == nil || ctx.Err() != nil {
			continue
		}
		if was := m.absence.Swap(&err); was == nil {
			slog.Warn("cannot reach the cluster", "error", err)
		}
		tried()
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// follow is one connection. Each begins by reading every definition.
func (m *Member) follow(ctx context.Context, ready func()) error {
	conn, err := broker.Connect(ctx, m.cfg.Broker, "lfs volume "+m.cfg.UUID)
	if err != nil {
		return err
	}
	defer conn.Close()
	broken := conn.StatusChanged(nats.RECONNECTING, nats.CLOSED)
	b, err := openBucket(ctx, conn)
	if err != nil {
		return err
	}
	watching, stop := context.WithCancel(ctx)
	defer stop()
	entries, updates, err := b.watch(watching, filesetKeys, feedKeys)
	if err != nil {
		return err
	}
	m.mu.Lock()
	m.shared = definitions{}
	for _, entry := range entries {
		m.note(entry)
	}
	m.mu.Unlock()
	m.bucket.Store(b)
	defer m.bucket.Store(nil)
	beat, reread := time.NewTicker(heartbeat), time.After(rereadEvery)
	defer beat.Stop()
	for changed := true; ; {
		if err := m.catchUp(ctx, b, changed); err != nil && ctx.Err() == nil {
			return err
		}
		if ready(); b.replaced.Load() {
			return nil
		}
		changed = true
		select {
		case <-ctx.Done():
			m.sayStopped(b)
			return nil
		case <-broken:
			return conn.Explain(nats.ErrConnectionClosed)
		case <-reread:
			return nil
		case <-m.stirred:
		case <-beat.C:
			changed = len(m.Problems()) > 0
		case entry, open := <-updates:
			if !open {
				return conn.Explain(nats.ErrConnectionClosed)
			}
			m.learn(entry)
			for len(updates) > 0 {
				m.learn(<-updates)
			}
		}
	}
}

func (m *Member) learn(entry jetstream.KeyValueEntry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.note(entry)
}

// catchUp follows the definitions if anything may have changed, and then reports.
func (m *Member) catchUp(ctx context.Context, b *bucket, changed bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if changed {
		if err := m.reconcile(ctx, b); err != nil {
			return err
		}
	}
	return m.report(ctx, b, stateUp)
}
