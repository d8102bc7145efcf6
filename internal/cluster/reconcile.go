package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

// maxProblems is how many problems a volume keeps, and reports.
const maxProblems = 20

// round is one comparison of the volume with the bucket. What cannot be followed becomes a
// problem, and does not stop the rest.
type round struct {
	ctx     context.Context
	catalog *catalog
	bucket  *bucket

	problems  []string
	brokerErr error // after which nothing more is published
}

// reconcile makes the volume follow the definitions, and publishes those that the bucket lacks.
// It returns only an error of the broker.
func (c *catalog) reconcile(ctx context.Context, b *bucket) error {
	r := &round{ctx: ctx, catalog: c, bucket: b}
	r.endFeeds() // They may use filesets that have ended too.
	r.publishFeeds()
	r.endOrPublishFilesets()
	r.followDefinitions()
	r.saveFollowed()
	c.problems.Store(&r.problems)
	return r.brokerErr
}

func (r *round) addProblem(text string) {
	if len(r.problems) < maxProblems {
		r.problems = append(r.problems, text)
	}
}

// noteFailure adds a problem if err says that a definition could not be followed.
func (r *round) noteFailure(kind, name string, err error) {
	if err != nil {
		r.addProblem(fmt.Sprintf("the cluster's %s %s is not followed here: %v", kind, format.Quote(name), err))
	}
}

// publish writes a definition. If another volume is quicker, the watch tells.
func (r *round) publish(kind string, d definition) {
	if r.brokerErr != nil {
		return
	}
	if err := r.catalog.publish(r.ctx, r.bucket, kind, d); !errors.Is(err, errOvertaken) {
		r.brokerErr = err
	}
}

// endFeeds destroys the feeds that have been destroyed on all servers.
func (r *round) endFeeds() {
	c := r.catalog
	for _, f := range c.feeds.List() {
		if f.Shared == "" || !c.sharedFeed(f.Name).endsFeed(f.Shared, f.Set.Name, c.followed.Feeds[f.Name]) {
			continue
		}
		c.store.Notify(fmt.Sprintf("feed %s was destroyed on all servers, with %d entries unread here",
			format.Quote(f.Name), f.Status().Pending()))
		r.noteFailure("feed", f.Name, c.volume.DestroyFeed(f))
	}
}

// publishFeeds writes back what the bucket has lost of feeds, and keeps the ends that it tells of.
func (r *round) publishFeeds() {
	c := r.catalog
	for name, last := range c.followed.Feeds {
		shared := c.sharedFeed(name)
		switch {
		case last.outdates(shared):
			r.publish(feedKey, last)
		case shared.Destroyed && shared.Epoch > last.Epoch:
			shared.Fileset = last.Fileset // The name stays bound to it.
			c.followed.setFeed(shared)
		}
	}
}

// endOrPublishFilesets deals with the volume's filesets that the bucket does not have. One that
// was destroyed while it came into use here is brought back.
func (r *round) endOrPublishFilesets() {
	c := r.catalog
	for _, set := range c.filesets.List() {
		shared := c.sharedFileset(set.Name)
		if shared.live() || shared.damaged {
			continue
		}
		if epoch, wasShared := c.followed.Filesets[set.ID]; wasShared && shared.Ended > epoch {
			if err := c.volume.DestroyFileset(set.Name); !errors.Is(err, syscall.EBUSY) {
				r.noteFailure("fileset", set.Name, err)
				continue
			}
		}
		r.publish(filesetKey, c.dated(filesetKey, definition{Name: set.Name}))
	}
}

// followDefinitions makes the filesets and feeds that the volume lacks.
func (r *round) followDefinitions() {
	c := r.catalog
	keys := slices.Sorted(maps.Keys(c.shared))
	for _, key := range slices.Backward(keys) { // In that order, filesets come before the feeds on them.
		d := c.shared[key]
		if d.damaged {
			r.addProblem(fmt.Sprintf("key %s of the cluster's bucket holds no definition", format.Quote(key)))
		}
		if !d.live() {
			continue
		}
		if strings.HasPrefix(key, filesetKey) {
			r.noteFailure("fileset", d.Name, c.followFileset(d.Name))
		} else {
			r.noteFailure("feed", d.Name, c.followFeed(d, false))
		}
	}
}

// saveFollowed notes which of the volume's filesets are shared, and stores all that is followed.
func (r *round) saveFollowed() {
	c := r.catalog
	sets := map[fileset.ID]format.Epoch{}
	for _, set := range c.filesets.List() {
		if epoch, wasShared := c.followed.Filesets[set.ID]; wasShared {
			sets[set.ID] = epoch
		}
		if shared := c.sharedFileset(set.Name); shared.live() {
			sets[set.ID] = max(sets[set.ID], shared.Epoch)
		}
	}
	c.followed.setFilesets(sets)
	if err := c.followed.save(c.store); err != nil {
		r.addProblem(err.Error())
	}
}
