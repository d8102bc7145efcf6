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

const (
	// maxTries is how often a change starts again because another volume's came first.
	maxTries = 5
	// maxUsersNamed is how many users of a fileset an error names.
	maxUsersNamed = 3
)

// change runs edit with mu held, once the volume has followed the bucket's present definitions.
// It starts again if edit gives errOvertaken.
func (m *Member) change(ctx context.Context, edit func(*bucket) error) error {
	b, err := m.connectedBucket()
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.wake()
	for range maxTries {
		entries, err := b.list(ctx, filesetKeys, feedKeys)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			m.catalog.note(entry)
		}
		if err := m.catalog.reconcile(ctx, b); err != nil {
			return err
		}
		if err := edit(b); !errors.Is(err, errOvertaken) {
			return err
		}
	}
	return format.Errorf(syscall.EAGAIN, "other servers keep changing that definition; try again")
}

// NewFileset shares a name, and then has create make the fileset here or find that it exists.
func (m *Member) NewFileset(ctx context.Context, name string, create func() error) error {
	c := m.catalog
	return m.change(ctx, func(b *bucket) error {
		if !c.sharedFileset(name).live() {
			if len(c.filesets.List()) >= maxNames {
				return format.Errorf(syscall.E2BIG, "a cluster can have %d filesets", maxNames)
			}
			if err := c.publish(ctx, b, filesetKey, c.dated(filesetKey, definition{Name: name})); err != nil {
				return err
			}
		}
		err := create()
		return cmp.Or(err, c.reconcile(ctx, b)) // The name is shared, whether or not that has failed.
	})
}

// DestroyFileset ends a fileset on every volume, unless one uses it. destroy does that here.
func (m *Member) DestroyFileset(ctx context.Context, name string, destroy func() error) error {
	c := m.catalog
	return m.change(ctx, func(b *bucket) error {
		if _, err := c.filesets.PlanDestroy(name); err != nil {
			return err
		}
		if err := m.checkUnused(ctx, b, name); err != nil {
			return err
		}
		end := c.dated(filesetKey, definition{Name: name, Destroyed: true})
		if err := c.publish(ctx, b, filesetKey, end); err != nil {
			return err
		}
		return destroy()
	})
}

// checkUnused gives EBUSY if a shared feed or any volume uses a fileset. It needs mu.
func (m *Member) checkUnused(ctx context.Context, b *bucket, name string) error {
	servers, err := m.reporter.servers(ctx, b)
	if err != nil {
		return err
	}
	var users []string
	for _, d := range m.catalog.shared {
		isFeed := d.ID != ""
		if d.live() && isFeed && d.Fileset == name {
			users = append(users, "feed "+format.Quote(d.Name)+" on all servers")
		}
	}
	for _, s := range servers {
		if slices.Contains(s.GetUses(), name) {
			users = append(users, describeServer(s))
		}
	}
	if len(users) == 0 {
		return nil
	}
	slices.Sort(users)
	if more := len(users) - maxUsersNamed; more > 0 {
		users = append(users[:maxUsersNamed], fmt.Sprintf("%d more", more))
	}
	return format.Errorf(syscall.EBUSY, "fileset %s is in use by %s", format.Quote(name), strings.Join(users, ", "))
}

// NewFeed makes a feed on every volume, and reports whether it existed. plan refuses one that
// this volume could not have.
func (m *Member) NewFeed(ctx context.Context, req *feed.Request, plan func() error) (existed bool, err error) {
	c := m.catalog
	err = m.change(ctx, func(b *bucket) error {
		if last, hadName := c.followed.Feeds[req.Name]; hadName && last.Fileset != req.Set.Name {
			return errRebound(req.Name, last.Fileset)
		}
		d := c.sharedFeed(req.Name)
		existed = d.live()
		if err := checkNewFeed(req, d); err != nil {
			return err
		}
		if !existed {
			d = c.dated(feedKey, definition{
				Name:    req.Name,
				ID:      store.NewUUID().String(),
				Fileset: req.Set.Name,
				Policy:  rpc.NewPolicy(req.Policy),
			})
			if err := plan(); err != nil {
				return err
			}
			if err := c.publish(ctx, b, feedKey, d); err != nil {
				return err
			}
		}
		err := c.followFeed(d, true)
		return cmp.Or(err, c.reconcile(ctx, b)) // The feed is shared, whether or not that has failed.
	})
	return existed, err
}

// checkNewFeed refuses a request that the bucket's definition of its name forbids.
func checkNewFeed(req *feed.Request, shared definition) error {
	if shared.absent() {
		return nil
	}
	sameFileset := shared.Fileset == req.Set.Name
	acceptsExisting := req.IfNotExists && sameFileset
	if shared.live() && !acceptsExisting {
		return format.Errorf(syscall.EEXIST, "feed %s already exists on all servers, on fileset %s",
			format.Quote(shared.Name), format.Quote(shared.Fileset))
	}
	if !sameFileset {
		return errRebound(shared.Name, shared.Fileset)
	}
	return nil
}

// DestroyFeed ends a feed on every volume.
func (m *Member) DestroyFeed(ctx context.Context, name string) error {
	c := m.catalog
	return m.change(ctx, func(b *bucket) error {
		d := c.sharedFeed(name)
		if !d.live() {
			return format.Errorf(syscall.ENOENT, "no feed %s on all servers", format.Quote(name))
		}
		d.Destroyed = true
		if err := c.publish(ctx, b, feedKey, c.dated(feedKey, d)); err != nil {
			return err
		}
		return c.reconcile(ctx, b)
	})
}
