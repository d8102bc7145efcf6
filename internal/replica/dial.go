package replica

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	// The pause between two tries doubles, up to lostPause for a master that is away and
	// stuckPause for a batch that fails.
	firstPause = 50 * time.Millisecond
	lostPause  = 2 * time.Second
	stuckPause = 30 * time.Second
)

// dialler is one try to reach a master. It keeps why that failed, which gRPC tells only as text.
type dialler struct {
	*grpc.ClientConn
	failure atomic.Pointer[error]
}

func (m *Manager) dial(address string, pinned digest) (d *dialler, err error) {
	d = &dialler{}
	d.ClientConn, err = grpc.NewClient("passthrough:///master",
		grpc.WithTransportCredentials(credentials.NewTLS(m.identity.clientTLS(pinned, func() { d.failure.Store(&errImpostor) }))),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			conn, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", address)
			if failed, ok := errors.AsType[*net.OpError](err); ok {
				why := lostError{format.Errorf(format.ErrnoOf(failed), "%v", failed.Err)}
				d.failure.Store(new(error(why)))
			}
			return conn, err
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: patience, Timeout: patience}),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(2*window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)),
	)
	return d, err
}

func (d *dialler) explain(err error) error {
	if failure := d.failure.Load(); failure != nil && isLost(err) {
		return *failure
	}
	return err
}

// Join makes the volume a replica, unless it has joined with this token before. It
// precedes Start.
func (m *Manager) Join(token *Token) error {
	r := record{Name: token.Name, ToMaster: true, Address: token.Address, Certificate: digest(token.Certificate), Secret: sha256.Sum256(token.Secret)}
	old := m.master.Load()
	if old != nil && old.stored().Secret == r.Secret {
		return nil
	}
	if err := firstOr(m.mayJoin(old, r), m.needIdentity); err != nil {
		return err
	}
	d, err := m.dial(r.Address, r.Certificate)
	if err != nil {
		return err
	}
	defer d.Close()
	ctx, cancel := context.WithTimeout(m.ctx, 2*patience)
	defer cancel()
	given, err := rpc.NewPeerClient(d).Join(ctx, &rpc.JoinRequest{Name: token.Name, Secret: token.Secret})
	if err != nil {
		return fmt.Errorf("cannot join %s: %w", r.Address, d.explain((&link{toMaster: true}).translate(err)))
	}
	if r.Terms, err = termsOf(given); err != nil {
		return err
	}
	if old != nil { // Its files are still the same master's, so most need not be sent again.
		r.ID, r.Generation, r.SetAside = old.id, old.record.Generation, old.record.SetAside
		if err := old.doubt(); err != nil {
			return err
		}
		m.unlist(old)
	}
	r.Contact = format.Now()
	_, err = m.createLink(r)
	return err
}

func (m *Manager) mayJoin(old *link, r record) error {
	dir := format.Quote(m.cfg.Tree.Dir)
	switch {
	case old != nil && old.stored().Certificate != r.Certificate:
		return format.Errorf(syscall.EEXIST, "%s is a replica of another master; join with an empty directory", dir)
	case old != nil && old.stored().Permit.ID != 0:
		return format.Errorf(syscall.EBUSY, "%s may hold work that its master lacks; mount it without --join, promote it, and copy that work", dir)
	case old != nil:
		return nil
	case m.find(func(r record) bool { return r.Terms.Writable }) != nil:
		return format.Errorf(syscall.EBUSY, "%s has writable replicas of its own; remove them first", dir)
	}
	return m.cfg.Tree.List(m.cfg.Tree.Root, func(_ int, entries []tree.Dirent) error {
		for _, d := range entries {
			if d.Name != "lost+found" || !m.isEmpty(tree.Link{Parent: m.cfg.Tree.Root, Name: d.Name}) {
				return format.Errorf(syscall.ENOTEMPTY, "%s holds %s, which its master's files would replace; join with an empty directory", dir, format.Quote(d.Name))
			}
		}
		return nil
	})
}

func (m *Manager) isEmpty(link tree.Link) bool {
	f, err := m.cfg.Tree.StatLink(link)
	return err == nil && m.cfg.Tree.List(f.FID, func(_ int, entries []tree.Dirent) error {
		if len(entries) > 0 {
			return syscall.ENOTEMPTY
		}
		return nil
	}) == nil
}

// Redirect says where the master is now. It precedes Start.
func (m *Manager) Redirect(address string) error {
	l := m.master.Load()
	if l == nil {
		return format.Errorf(syscall.EINVAL, "--master is for a replica, and %s is none", format.Quote(m.cfg.Tree.Dir))
	}
	return l.update(func(r *record) error {
		r.Address = address
		return nil
	}, nil)
}

func (m *Manager) createLink(r record) (*link, error) {
	isNew := r.ID == 0
	err := m.cfg.Store.Update(func(tx store.Tx) error {
		if isNew {
			id, err := records.NextID(tx)
			if r.ID = undo.PeerID(id); err != nil {
				return err
			}
		}
		return records.Put(tx, store.Key(uint32(r.ID)), r)
	})
	if err != nil {
		return nil, err
	}
	return m.addLink(r)
}

// keepDialling is a replica's work.
func (l *link) keepDialling() {
	for pause := firstPause; l.ctx.Err() == nil; pause *= 2 {
		batches, err := l.batches.Load(), l.checkUntouched()
		var c *conn
		var asked ticket
		l.look(func() { asked = l.asked })
		if err == nil {
			c, err = l.connect()
		}
		if errors.Is(err, syscall.EACCES) { // It has been removed, so the master writes again.
			err = errors.Join(err, l.stopWriting())
		}
		if l.disconnected(c, err); l.batches.Load() != batches {
			pause = firstPause
		}
		if pause = min(pause, stuckPause); isLost(err) {
			pause = min(pause, lostPause)
		}
		if p := l.stored().Permit; p.ID != 0 && !p.Returning { // Each connection renews the lease, whatever becomes of its batch.
			pause = min(pause, p.Lease/4)
		}
		ctx, cancel := context.WithTimeout(l.ctx, pause)
		_ = l.until(ctx, func() bool { return l.asked > max(asked, l.served) }) // Someone who waits ends the pause.
		cancel()
	}
}
