package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// maxTries is how often a change starts again because another volume's came first.
const maxTries = 5

func (m *Member) reach() (*bucket, error) {
	if b := m.bucket.Load(); b != nil {
		return b, nil
	}
	why := fmt.Sprintf("broker %v cannot be reached", m.cfg.Broker)
	if absence := m.absence.Load(); absence != nil {
		why = (*absence).Error()
	}
	return nil, format.Errorf(syscall.ENOTCONN, "that needs the cluster: %s", why)
}

// change runs edit on fresh definitions, with mu held.
func (m *Member) change(ctx context.Context, edit func(*bucket) error) error {
	b, err := m.reach()
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.Stir()
	for range maxTries {
		entries, err := b.list(ctx, filesetKeys, feedKeys)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			m.note(entry)
		}
		if err = m.reconcile(ctx, b); err == nil {
			err = edit(b)
		}
		if !errors.Is(err, errOvertaken) {
			return err
		}
	}
	return format.Errorf(syscall.EAGAIN, "other servers keep changing that definition; try again")
}

// NewFileset shares a name, and then has create make the fileset here or find that it exists.
func (m *Member) NewFileset(ctx context.Context, name string, create func() error) error {
	return m.change(ctx, func(b *bucket) error {
		if !m.shared[keyOf(filesetKey, name)].live() {
			if len(m.cfg.Filesets.List()) >= maxNames {
				return format.Errorf(syscall.E2BIG, "a cluster can have %d filesets", maxNames)
			}
			if err := m.publish(ctx, b, filesetKey, m.dated(filesetKey, definition{Name: name})); err != nil {
				return err
			}
		}
		return cmp.Or(create(), m.reconcile(ctx, b))
	})
}

// DestroyFileset ends a fileset on every volume, unless one uses it. destroy does that here.
func (m *Member) DestroyFileset(ctx context.Context, name string, destroy func() error) error {
	return m.change(ctx, func(b *bucket) error {
		if _, err := m.cfg.Filesets.PlanDestroy(name); err != nil {
			return err
		}
		servers, err := m.servers(ctx, b)
		if err != nil {
			return err
		}
		var users []string
		for _, d := range m.shared {
			if d.live() && d.ID != "" && d.Fileset == name {
				users = append(users, "feed "+format.Quote(d.Name)+" on all servers")
			}
		}
		for _, s := range servers {
			if slices.Contains(s.GetUses(), name) {
				users = append(users, describe(s))
			}
		}
		if slices.Sort(users); len(users) > 0 {
			if len(users) > 3 {
				users = append(users[:3], fmt.Sprint(len(users)-3, " more"))
			}
			return format.Errorf(syscall.EBUSY, "fileset %s is in use by %s", format.Quote(name), strings.Join(users, ", "))
		}
		if err := m.publish(ctx, b, filesetKey, m.dated(filesetKey, definition{Name: name, Destroyed: true})); err != nil {
			return err
		}
		return destroy()
	})
}

// NewFeed makes a feed on every volume, and reports whether it existed. plan refuses one
// that this volume could not have.
func (m *Member) NewFeed(ctx context.Context, req *feed.Request, plan func() error) (existed bool, err error) {
	err = m.change(ctx, func(b *bucket) error {
		d := m.shared[keyOf(feedKey, req.Name)]
		if last, had := m.known.Feeds[req.Name]; had && last.Fileset != req.Set.Name {
			d = last
			d.Destroyed = true
		}
		switch existed = d.live(); {
		case existed && (!req.IfNotExists || d.Fileset != req.Set.Name):
			return format.Errorf(syscall.EEXIST, "feed %s already exists on all servers, on fileset %s", format.Quote(d.Name), format.Quote(d.Fileset))
		case !d.absent() && d.Fileset != req.Set.Name:
			return errRebound(d.Name, d.Fileset)
		case !existed:
			d = m.dated(feedKey, definition{Name: req.Name, ID: store.NewUUID().String(), Fileset: req.Set.Name, Policy: rpc.NewPolicy(req.Policy)})
			if err := plan(); err != nil {
				return err
			}
			if err := m.publish(ctx, b, feedKey, d); err != nil {
				return err
			}
		}
		return cmp.Or(m.makeFeed(d, true), m.reconcile(ctx, b))
	})
	return existed, err
}

// DestroyFeed ends a feed on every volume.
func (m *Member) DestroyFeed(ctx context.Context, name string) error {
	return m.change(ctx, func(b *bucket) error {
		d := m.shared[keyOf(feedKey, name)]
		if !d.live() {
			return format.Errorf(syscall.ENOENT, "no feed %s on all servers", format.Quote(name))
		}
		d.Destroyed = true
		if err := m.publish(ctx, b, feedKey, m.dated(feedKey, d)); err != nil {
			return err
		}
		return m.reconcile(ctx, b)
	})
}
