package replica

import (
	"crypto/sha256"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

// Join makes the volume a replica, unless it has joined with this token before. It precedes Start.
func (m *Manager) Join(token *Token) error {
	r := record{
		Name:        token.Name,
		ToMaster:    true,
		Address:     token.Address,
		Certificate: identity.Digest(token.Certificate),
		Secret:      sha256.Sum256(token.Secret),
	}
	old := m.links.master.Load()
	if old != nil && old.state.record().Secret == r.Secret {
		return nil
	}
	if err := m.checkMayJoin(old, r.Certificate); err != nil {
		return err
	}
	terms, err := m.redeem(token)
	if err != nil {
		return err
	}
	r.Terms = terms
	r.Contact = format.Now()
	if old != nil { // Its files are still the same master's, so most need not be sent again.
		was := old.state.record()
		r.ID = was.ID
		r.Generation = was.Generation
		r.SetAside = was.SetAside
		if err := doubtTree(m.cfg.Cursors, old.id); err != nil {
			return err
		}
		m.links.remove(old)
	}
	l, err := m.stored.create(r)
	if err != nil {
		return err
	}
	return m.register(l)
}

// redeem shows a token to its master, and returns the terms that the master has set.
func (m *Manager) redeem(token *Token) (terms, error) {
	if err := m.stored.loadIdentity(); err != nil {
		return terms{}, err
	}
	client, err := transport.Dial(m.stored.identity, token.Address, identity.Digest(token.Certificate))
	if err != nil {
		return terms{}, err
	}
	defer client.Close()
	given, err := client.Join(m.ctx, &rpc.JoinRequest{Name: token.Name, Secret: token.Secret})
	if err != nil {
		return terms{}, fmt.Errorf("cannot join %s: %w", token.Address, err)
	}
	return termsOf(given)
}

// checkMayJoin refuses a join by which files would be lost. old is the link to the volume's
// present master, or nil.
func (m *Manager) checkMayJoin(old *link, master identity.Digest) error {
	dir := m.links.dir
	if old == nil {
		if m.links.find(func(r record) bool { return r.Terms.Writable }) != nil {
			return format.Errorf(syscall.EBUSY, "%s has writable replicas of its own; remove them first", dir)
		}
		return checkEmpty(m.cfg.Tree)
	}
	was := old.state.record()
	if was.Certificate != master {
		return format.Errorf(syscall.EEXIST, "%s is a replica of another master; join with an empty directory", dir)
	}
	if was.Permit.Exists() {
		return format.Errorf(syscall.EBUSY,
			"%s may hold work that its master lacks; mount it without --join, promote it, and copy that work", dir)
	}
	return nil
}

// checkEmpty refuses a volume that has anything but an empty lost+found.
func checkEmpty(t *tree.Tree) error {
	return t.List(t.Root, func(_ int, entries []tree.Dirent) error {
		for _, entry := range entries {
			if entry.Name == "lost+found" && isEmptyDir(t, tree.Link{Parent: t.Root, Name: entry.Name}) {
				continue
			}
			return format.Errorf(syscall.ENOTEMPTY,
				"%s holds %s, which its master's files would replace; join with an empty directory",
				format.Quote(t.Dir), format.Quote(entry.Name))
		}
		return nil
	})
}

func isEmptyDir(t *tree.Tree, link tree.Link) bool {
	dir, err := t.StatLink(link)
	if err != nil {
		return false
	}
	err = t.List(dir.FID, func(_ int, entries []tree.Dirent) error {
		if len(entries) > 0 {
			return syscall.ENOTEMPTY
		}
		return nil
	})
	return err == nil
}

// Redirect says where the master is now. It precedes Start.
func (m *Manager) Redirect(address string) error {
	l := m.links.master.Load()
	if l == nil {
		return format.Errorf(syscall.EINVAL, "--master is for a replica, and %s is none", m.links.dir)
	}
	return l.state.update(func(r *record) { r.Address = address })
}
