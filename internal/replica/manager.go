package replica

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/transport"
)

// Manager runs a volume's links to its replicas and to its master, and carries out the
// commands about them. It is used in the order Load, Join or Redirect, Start, Stop, Close.
type Manager struct {
	cfg    Config
	links  *registry
	stored *linkStore
	guard  *guard
	peers  *Peers

	// These are set by Start.
	mount    capture.SharedFiles
	repairer *repairer
	server   *transport.Server // nil without a listener

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Load reads a volume's links. It follows undo's recovery, and precedes the mount.
func Load(cfg Config) (*Manager, error) {
	if cfg.Clock == nil {
		cfg.Clock = sinceBoot
	}
	m := &Manager{cfg: cfg, links: &registry{dir: format.Quote(cfg.Tree.Dir)}, guard: newGuard(cfg.Log)}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.peers = &Peers{links: m.links, guard: m.guard, cursors: cfg.Cursors}
	m.stored = &linkStore{
		ctx:      m.ctx,
		store:    cfg.Store,
		stateFD:  cfg.StateFD,
		tree:     cfg.Tree,
		filesets: cfg.Filesets,
		cursors:  cfg.Cursors,
		clock:    cfg.Clock,
	}
	if err := m.load(); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Manager) load() error {
	links, err := m.stored.load()
	if err != nil {
		return err
	}
	for _, l := range links {
		if err := m.register(l); err != nil {
			return err
		}
	}
	if m.cfg.Listener != nil {
		return m.stored.loadIdentity()
	}
	return nil
}

// register lists a link before the volume is mounted, so that its users are refused from the first.
func (m *Manager) register(l *link) error {
	if l.state.get().permits.master.Lent() {
		m.guard.add(l)
	}
	if err := noteExposure(m.cfg.Cursors, l, m.cfg.Log.Past()); err != nil {
		return err
	}
	m.links.add(l)
	return nil
}

// Peers returns what the mount asks about the links.
func (m *Manager) Peers() *Peers { return m.peers }

// Start begins to listen and to dial, once the volume is mounted.
func (m *Manager) Start(mount capture.SharedFiles) {
	m.mount = mount
	m.repairer = newRepairer(m.cfg.Cursors, mount)
	m.workers.Go(func() { m.repairer.run(m.ctx) })
	for _, l := range m.links.all() {
		m.startLink(l)
	}
	if m.cfg.Listener == nil {
		return
	}
	service := &peerService{links: m.links, epochs: m.cfg.Log, clock: m.cfg.Clock}
	m.server = transport.NewServer(m.stored.identity, service)
	m.workers.Go(func() {
		err := m.server.Serve(m.cfg.Listener)
		if err != nil && m.ctx.Err() == nil {
			slog.Error("replicas can no longer connect", "error", err)
		}
	})
}

// Stop ends the connections. A batch that is being applied finishes first.
func (m *Manager) Stop() {
	m.cancel()
	if m.server != nil {
		m.server.Stop()
	}
	if m.mount != nil {
		for _, l := range m.links.all() {
			l.wait()
		}
	}
	m.workers.Wait()
}

// Close releases the Manager's files, once the mount has ended.
func (m *Manager) Close() error { return m.stored.close() }

// Any reports whether the volume has a master or replicas.
func (m *Manager) Any() bool { return len(m.links.all()) > 0 }

// IsReplica reports whether the volume has a master.
func (m *Manager) IsReplica() bool { return m.peers.IsReplica() }
