// Package replica keeps filesets in step between volumes.
//
// A replica dials its master. On that connection one side at a time has the floor and
// sends batches: the master, or the replica while it has the permit. A batch is the
// state, at an epoch boundary, of all that has changed since the last one.
//
// What must hold after any crash decides the order of the writes:
//
//   - The receiver stores its cursor with the batch, and only then confirms it. Only
//     then does the sender let its records go.
//   - The master stops its own writers and stores the permit before it grants it.
//   - The holder's lease ends before the master's, and it stores that it has stopped
//     writing before it hands the permit back.
//   - Work that cannot be reintegrated is copied aside before anything overwrites it.
package replica

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const mendEvery = time.Second

// Config is the volume that a Manager works on.
type Config struct {
	Tree     *tree.Tree
	Log      *changelog.Log
	Store    *store.Store
	Filesets *fileset.Registry
	Undo     *undo.Undo
	StateFD  int
	// Listener, if set, is where replicas connect.
	Listener net.Listener
	// Clock times leases. It is the time since boot if nil.
	Clock Clock
	// Defining is held over each rollback, and each change to a fileset or a feed.
	Defining *sync.Mutex
	// Announce records what has happened to a replica's permit.
	Announce func(event format.Event, replica string, set *fileset.Set)
}

// Manager holds a volume's links to its replicas and to its master.
type Manager struct {
	cfg   Config
	mount *mount.FS
	// master is the link to this volume's master, if it has one.
	master atomic.Pointer[link]
	// lent are the links whose filesets this volume may not change.
	lent atomic.Pointer[[]*link]

	changing sync.Mutex // held while a link is added, joined or removed
	identity *identity
	pairs    *store.Pairs // nil until a link needs them

	mu    sync.Mutex
	links []*link

	server  *grpc.Server
	torn    chan struct{}
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

var _ mount.Peers = (*Manager)(nil)

// Load reads a volume's links. It follows undo's recovery, and precedes the mount.
func Load(cfg Config) (*Manager, error) {
	if cfg.Clock == nil {
		cfg.Clock = sinceBoot
	}
	m := &Manager{cfg: cfg, torn: make(chan struct{}, 1)}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.lent.Store(&[]*link{})
	stored, err := records.All(cfg.Store)
	for i := 0; i < len(stored) && err == nil; i++ {
		_, err = m.addLink(stored[i])
	}
	for _, id := range cfg.Undo.Peers() { // A repair may have lost its link.
		if err == nil && m.find(func(r record) bool { return r.ID == id }) == nil {
			err = m.forget(id)
		}
	}
	if err == nil && cfg.Listener != nil {
		err = m.needIdentity()
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// Start begins to listen and to dial, once the volume is mounted.
func (m *Manager) Start(mount *mount.FS) {
	m.mount = mount
	m.workers.Go(m.mend)
	for _, l := range m.all() {
		l.start()
	}
	if m.cfg.Listener != nil {
		m.listen()
	}
}

// Stop ends the connections. A batch that is being applied finishes first.
func (m *Manager) Stop() {
	m.cancel()
	if m.server != nil {
		m.server.Stop()
	}
	for _, l := range m.all() {
		l.stop()
	}
	m.workers.Wait()
}

// Close follows the mount's end.
func (m *Manager) Close() error {
	if m.pairs == nil {
		return nil
	}
	return m.pairs.Close()
}

// Any reports whether the volume has a master or replicas.
func (m *Manager) Any() bool { return len(m.all()) > 0 }

// IsReplica reports whether the volume has a master.
func (m *Manager) IsReplica() bool { return m.master.Load() != nil }

func (m *Manager) all() []*link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.links)
}

func (m *Manager) find(match func(r record) bool) *link {
	for _, l := range m.all() {
		if match(l.stored()) {
			return l
		}
	}
	return nil
}

// mend keeps trying to take back a batch that has failed part of the way.
func (m *Manager) mend() {
	for {
		var again <-chan time.Time
		if m.cfg.Undo.Torn() {
			if err := m.mount.BehindCurtain(m.cfg.Undo.Mend); err != nil {
				slog.Debug("a batch is still half applied", "error", err)
				again = time.After(mendEvery)
			}
		}
		select {
		case <-m.ctx.Done():
			return
		case <-m.torn:
		case <-again:
		}
	}
}
