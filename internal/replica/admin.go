package replica

import (
	"context"
	"crypto/sha256"
	"net"
	"os"
	"strconv"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

const maxReplicas = 256

// Add invites a replica, and returns its token. That is empty if the replica has joined already,
// and the request allows for it. The caller holds Config.Defining.
func (m *Manager) Add(req *rpc.ReplicaAddRequest) (string, error) {
	m.links.changing.Lock()
	defer m.links.changing.Unlock()
	// The fileset must not be destroyed meanwhile.
	m.cfg.Defining.Lock()
	defer m.cfg.Defining.Unlock()
	r, err := m.recordFor(req)
	if err != nil {
		return "", err
	}
	old := m.links.find(func(other record) bool { return other.Name == r.Name })
	if old != nil {
		if !req.GetIfNotExists() || old.toMaster {
			return "", format.Errorf(syscall.EEXIST, "replica %s already exists", format.Quote(r.Name))
		}
		if old.state.record().joined() {
			return "", nil
		}
	}
	if r.Terms.Writable && m.IsReplica() {
		return "", format.Errorf(syscall.EOPNOTSUPP,
			"a replica cannot have writable replicas; add that one to the master")
	}
	if old == nil && len(m.links.all()) >= maxReplicas {
		return "", format.Errorf(syscall.E2BIG,
			"a volume can have %d replicas; let one of them have the rest", maxReplicas)
	}
	address, err := m.addressForReplicas(req.GetAddress())
	if err != nil {
		return "", err
	}
	token := newToken(r.Name, address, m.stored.identity.Digest())
	r.Secret = sha256.Sum256(token.Secret)
	if old != nil { // Its token is not kept, so it gets another.
		return token.encode(), old.state.update(func(stored *record) { stored.Secret = r.Secret })
	}
	l, err := m.stored.create(r)
	if err != nil {
		return "", err
	}
	m.startLink(l)
	m.links.add(l)
	return token.encode(), nil
}

// recordFor checks a request for a replica, and returns the record that it asks for.
func (m *Manager) recordFor(req *rpc.ReplicaAddRequest) (record, error) {
	if err := format.CheckName("replica", req.GetName()); err != nil {
		return record{}, err
	}
	terms, err := termsOf(req.GetTerms())
	if err != nil {
		return record{}, err
	}
	set, err := m.cfg.Filesets.Get(terms.Fileset)
	if err != nil {
		return record{}, err
	}
	terms.Fileset = set.Name
	return record{Name: req.GetName(), Set: set.ID, Terms: terms}, nil
}

// addressForReplicas returns where a replica is to reach this volume, which is given unless that is empty.
func (m *Manager) addressForReplicas(given string) (string, error) {
	if m.cfg.Listener == nil {
		return "", format.Errorf(syscall.EDESTADDRREQ,
			"%s does not listen for replicas; mount it with --listen HOST:PORT", m.links.dir)
	}
	if given != "" {
		return given, CheckAddress(given)
	}
	listening := m.cfg.Listener.Addr()
	if tcp, ok := listening.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		host, err := os.Hostname()
		return net.JoinHostPort(host, strconv.Itoa(tcp.Port)), err
	}
	return listening.String(), nil
}

// Remove revokes a replica, whose files stay as they are.
func (m *Manager) Remove(name string) error {
	m.links.changing.Lock()
	defer m.links.changing.Unlock()
	l, err := m.links.named(name)
	if err != nil {
		return err
	}
	if l.toMaster {
		return format.Errorf(syscall.EINVAL,
			"this volume is replica %s; remove it on its master, or promote it", format.Quote(l.name))
	}
	if m.guard.has(l) {
		return m.CheckNotLent(l.members.set)
	}
	return m.dropLink(l, errUnknownReplica)
}

// Promote makes a replica a volume of its own, at its last boundary. It returns the replica's name.
func (m *Manager) Promote() (string, error) {
	m.links.changing.Lock()
	defer m.links.changing.Unlock()
	l := m.links.master.Load()
	if l == nil {
		return "", format.Errorf(syscall.ENOENT, "%s is no replica", m.links.dir)
	}
	if m.cfg.Cursors.Receipt(l.id).Expect == (journal.Position{}) {
		return "", format.Errorf(syscall.ENODATA,
			"%s has no files yet, as its first copy is not whole; to give that up, unmount it and delete its state",
			m.links.dir)
	}
	return l.name, m.dropLink(l, format.Errorf(syscall.ENOENT, "the replica has been promoted"))
}

// dropLink ends a link for good. why is what those who wait for it are told. It needs registry.changing.
func (m *Manager) dropLink(l *link, why error) error {
	l.applying.Lock()
	torn := m.cfg.Cursors.Torn()
	if !torn {
		l.end(why)
	}
	l.applying.Unlock()
	if torn {
		return format.Errorf(syscall.EBUSY, "a batch is half applied; free some space, so that it can be taken back")
	}
	l.wait()
	if err := m.stored.forget(l.id); err != nil {
		return err
	}
	m.mount.AwaitRefresh() // Users are about to write, and a page from before the last batch must not go back.
	m.guard.remove(l)
	m.links.remove(l)
	return nil
}

// Wait returns once all that was changed before the call has arrived.
func (m *Manager) Wait(ctx context.Context, name string) error {
	l, err := m.links.named(name)
	if err != nil {
		return err
	}
	return l.catchUp(ctx, true)
}

// Verify compares a replica with its master. With repair it also makes the two the same.
func (m *Manager) Verify(ctx context.Context, name string, repair bool) (*rpc.Verdict, error) {
	l, err := m.links.named(name)
	if err != nil {
		return nil, err
	}
	what := rpc.AskRequest_VERIFY
	if repair {
		what = rpc.AskRequest_REPAIR
	}
	if !l.toMaster {
		return l.master.submit(ctx, what, 0)
	}
	conn, err := l.reach(ctx)
	if err != nil {
		return nil, err
	}
	reply, err := conn.client.ask(ctx, &rpc.AskRequest{What: what})
	return reply.GetVerdict(), err
}
