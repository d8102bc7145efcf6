package replica

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/permit"
)

// Take gets the permit for this replica, or sets the lease of one that it holds. A lease of 0
// is the default.
func (m *Manager) Take(ctx context.Context, lease time.Duration) error {
	holder, err := m.holder()
	if err != nil {
		return err
	}
	lease = cmp.Or(lease, permit.DefaultLease)
	if err := permit.CheckLease(lease); err != nil {
		return err
	}
	return holder.take(ctx, lease)
}

// Release sends what is unsent, or with setAside copies it aside, and hands the permit back.
func (m *Manager) Release(ctx context.Context, setAside bool) error {
	holder, err := m.holder()
	if err != nil {
		return err
	}
	return holder.release(ctx, setAside)
}

func (m *Manager) holder() (*holder, error) {
	l := m.links.master.Load()
	if l == nil {
		return nil, format.Errorf(syscall.EINVAL,
			"%s is no replica; a master takes the permit back with 'lfs permit revoke'", m.links.dir)
	}
	return l.replica.holder, nil
}

// Revoke takes the permit from a replica, or with no name from the only one that holds one.
func (m *Manager) Revoke(ctx context.Context, name string) error {
	if m.IsReplica() {
		return format.Errorf(syscall.EINVAL,
			"%s is a replica, which hands the permit back with 'lfs permit release'", m.links.dir)
	}
	if name == "" {
		loans := m.guard.all()
		if len(loans) == 0 {
			return format.Errorf(syscall.ENOENT, "no replica of %s holds a permit", m.links.dir)
		}
		if len(loans) == 1 {
			name = loans[0].link.name
		}
	}
	l, err := m.links.named(name)
	if err != nil {
		return err
	}
	return l.master.lender.revoke(ctx)
}

func errNotHolder(l *link) error {
	return format.Errorf(syscall.ENOENT, "replica %s does not hold the permit", format.Quote(l.name))
}

// CheckOwn gives EROFS or EBUSY unless all of the volume is this server's to change. The caller
// holds Config.Defining.
func (m *Manager) CheckOwn() error {
	if m.IsReplica() {
		return format.Errorf(syscall.EROFS, "%s is a replica; do that on its master, or promote it", m.links.dir)
	}
	if loans := m.guard.all(); len(loans) > 0 {
		return m.CheckNotLent(loans[0].link.members.set)
	}
	return nil
}

// CheckNotLent gives EBUSY while a replica may write a fileset. The caller holds Config.Defining.
func (m *Manager) CheckNotLent(set *fileset.Set) error {
	for _, loan := range m.guard.all() {
		if loan.link.members.set == set {
			return format.Errorf(syscall.EBUSY,
				"replica %s holds the permit for fileset %s; release or revoke that first",
				format.Quote(loan.link.name), format.Quote(set.Name))
		}
	}
	return nil
}

// CheckUnused gives EBUSY if a fileset has a replica. The caller holds Config.Defining.
func (m *Manager) CheckUnused(set *fileset.Set) error {
	l := m.links.find(func(r record) bool { return !r.ToMaster && r.Set == set.ID })
	if l == nil {
		return nil
	}
	return format.Errorf(syscall.EBUSY,
		"fileset %s is in use by replica %s; remove that first", format.Quote(set.Name), format.Quote(l.name))
}
