package replica

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/undo"
)

const maxReplicas = 256

// named returns the link of a replica. With no name that is this volume, or else its only one.
func (m *Manager) named(name string) (*link, error) {
	links, dir := m.all(), format.Quote(m.cfg.Tree.Dir)
	var names []string
	for _, l := range links {
		if l.name == name || (name == "" && (l.toMaster || len(links) == 1)) {
			return l, nil
		}
		names = append(names, format.Quote(l.name))
	}
	switch {
	case name != "":
		return nil, format.Errorf(syscall.ENOENT, "no replica %s of %s", format.Quote(name), dir)
	case len(links) == 0:
		return nil, format.Errorf(syscall.ENOENT, "%s is no replica, and has none", dir)
	}
	return nil, format.Errorf(syscall.EINVAL, "name one of the replicas of %s: %s", dir, strings.Join(names, ", "))
}

// Add invites a replica, and returns its token. It needs Defining.
func (m *Manager) Add(req *rpc.ReplicaAddRequest) (token string, err error) {
	m.changing.Lock()
	defer m.changing.Unlock()
	t := &Token{Name: req.GetName(), Secret: make([]byte, secretSize)}
	_, _ = rand.Read(t.Secret) // It never fails.
	r := record{Name: t.Name, Secret: sha256.Sum256(t.Secret)}
	if err := format.CheckName("replica", r.Name); err != nil {
		return "", err
	}
	if r.Terms, err = termsOf(req.GetTerms()); err != nil {
		return "", err
	}
	set, err := m.cfg.Filesets.Get(r.Terms.Fileset)
	if err != nil {
		return "", err
	}
	r.Set, r.Terms.Fileset = set.ID, set.Name
	old := m.find(func(other record) bool { return other.Name == r.Name })
	switch {
	case old != nil && (!req.GetIfNotExists() || old.toMaster):
		return "", format.Errorf(syscall.EEXIST, "replica %s already exists", format.Quote(r.Name))
	case old != nil && old.stored().joined():
		return "", nil
	case r.Terms.Writable && m.IsReplica():
		return "", format.Errorf(syscall.EOPNOTSUPP, "a replica cannot have writable replicas; add that one to the master")
	case old == nil && len(m.all()) >= maxReplicas:
		return "", format.Errorf(syscall.E2BIG, "a volume can have %d replicas; let one of them have the rest", maxReplicas)
	}
	if t.Address, err = m.address(req.GetAddress()); err != nil {
		return "", err
	}
	certificate := sha256.Sum256(m.identity.Certificate)
	if t.Certificate = certificate[:]; old != nil { // Its token is not kept, so it gets another.
		return t.encode(), old.update(func(stored *record) error {
			stored.Secret = r.Secret
			return nil
		}, nil)
	}
	l, err := m.createLink(r)
	if err != nil {
		return "", err
	}
	l.start()
	return t.encode(), nil
}

// address returns where a replica is to reach this volume.
func (m *Manager) address(given string) (string, error) {
	if m.cfg.Listener == nil {
		return "", format.Errorf(syscall.EDESTADDRREQ, "%s does not listen for replicas; mount it with --listen HOST:PORT", format.Quote(m.cfg.Tree.Dir))
	}
	if given != "" {
		return given, CheckAddress(given)
	}
	if at, ok := m.cfg.Listener.Addr().(*net.TCPAddr); ok && at.IP.IsUnspecified() {
		host, err := os.Hostname()
		return net.JoinHostPort(host, strconv.Itoa(at.Port)), err
	}
	return m.cfg.Listener.Addr().String(), nil
}

// Remove revokes a replica, whose files stay as they are.
func (m *Manager) Remove(name string) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	l, err := m.named(name)
	switch {
	case err != nil:
		return err
	case l.toMaster:
		return format.Errorf(syscall.EINVAL, "this volume is replica %s; remove it on its master, or promote it", format.Quote(l.name))
	}
	if slices.Contains(*m.lent.Load(), l) {
		return m.CheckNotLent(l.set)
	}
	return m.dropLink(l, errStranger)
}

// Promote makes a replica a volume of its own, at its last boundary. It returns its name.
func (m *Manager) Promote() (string, error) {
	m.changing.Lock()
	defer m.changing.Unlock()
	l := m.master.Load()
	if l == nil {
		return "", format.Errorf(syscall.ENOENT, "%s is no replica", format.Quote(m.cfg.Tree.Dir))
	}
	if m.cfg.Undo.Receipt(l.id).Expect == (undo.Position{}) {
		return "", format.Errorf(syscall.ENODATA, "%s has no files yet, as its first copy is not whole; to give that up, unmount it and delete its state",
			format.Quote(m.cfg.Tree.Dir))
	}
	return l.name, m.dropLink(l, format.Errorf(syscall.ENOENT, "the replica has been promoted"))
}

// dropLink needs changing.
func (m *Manager) dropLink(l *link, why error) error {
	l.applying.Lock()
	torn := m.cfg.Undo.Torn()
	if !torn {
		l.end(why)
	}
	l.applying.Unlock()
	if torn {
		return format.Errorf(syscall.EBUSY, "a batch is half applied; free some space, so that it can be taken back")
	}
	l.stop()
	if err := m.forget(l.id); err != nil {
		return err
	}
	m.unlist(l)
	if l.setGuard(false); l.toMaster {
		m.master.Store(nil)
	}
	return nil
}

// forget removes all that is stored of a link.
func (m *Manager) forget(id undo.PeerID) error {
	u := m.cfg.Undo
	err := errors.Join(u.Unfollow(id), u.SetReceipt(id, func(r *undo.Receipt) { *r = undo.Receipt{} }), u.DiscardStage(id))
	if m.pairs != nil {
		err = errors.Join(err, m.pairs.Drop(uint32(id)))
	}
	return firstOr(err, func() error {
		return m.cfg.Store.Update(func(tx store.Tx) error { return records.Delete(tx, store.Key(uint32(id))) })
	})
}

func (m *Manager) unlist(l *link) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.links = slices.DeleteFunc(m.links, func(other *link) bool { return other == l })
}

// Wait returns once all that was changed before the call has arrived.
func (m *Manager) Wait(ctx context.Context, name string) error {
	l, err := m.named(name)
	return firstOr(err, func() error { return l.catchUp(ctx, true) })
}

// Verify compares a replica with its master.
func (m *Manager) Verify(ctx context.Context, name string, repair bool) (*rpc.Verdict, error) {
	l, err := m.named(name)
	if err != nil {
		return nil, err
	}
	o := &order{ctx: ctx, what: rpc.AskRequest_VERIFY}
	if repair {
		o.what = rpc.AskRequest_REPAIR
	}
	if !l.toMaster {
		if err := l.give(o); err != nil {
			return nil, err
		}
		return o.verdict, nil
	}
	c, err := l.reach(ctx)
	if err != nil {
		return nil, err
	}
	reply, err := c.ask(ctx, &rpc.AskRequest{What: o.what})
	return reply.GetVerdict(), err
}

// reach returns the connection, for which it waits a little: one side may just have started.
func (l *link) reach(ctx context.Context) (c *conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, lostPause+lastWords)
	defer cancel()
	if l.until(ctx, func() bool { c, err = l.conn, l.problem; return c != nil }) == nil {
		return c, nil
	}
	why := ""
	if err != nil {
		why = ": " + err.Error()
	}
	return nil, format.Errorf(syscall.ENOTCONN, "replica %s and its master are not connected%s", format.Quote(l.name), why)
}
