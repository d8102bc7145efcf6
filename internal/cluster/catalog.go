package cluster

import (
	"context"
	"errors"
	"reflect"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

const (
	// maxNames bounds what the bucket can make a volume store, of filesets and of feeds' names.
	maxNames = 4096
	// maxLead bounds how far ahead of its clock the bucket can push a volume's epochs.
	maxLead = 24 * time.Hour
)

// catalog has the bucket's definitions beside the volume's, and brings each up to date with the
// other. Its methods need Member.mu.
type catalog struct {
	volume   Volume
	store    *store.Store
	log      *changelog.Log
	filesets *fileset.Registry
	feeds    *feed.Registry

	shared   map[string]definition // the bucket's, by key
	followed followed
	// problems are those of the last reconcile. They can be read without the lock.
	problems atomic.Pointer[[]string]
}

func loadCatalog(cfg Config) (*catalog, error) {
	followed, err := loadFollowed(cfg.Store)
	if err != nil {
		return nil, err
	}
	return &catalog{
		volume:   cfg.Volume,
		store:    cfg.Store,
		log:      cfg.Log,
		filesets: cfg.Filesets,
		feeds:    cfg.Feeds,
		shared:   map[string]definition{},
		followed: followed,
	}, nil
}

func (c *catalog) sharedFileset(name string) definition { return c.shared[keyOf(filesetKey, name)] }

func (c *catalog) sharedFeed(name string) definition { return c.shared[keyOf(feedKey, name)] }

// reset takes all the keys of a bucket, which may be another than the last.
func (c *catalog) reset(entries []jetstream.KeyValueEntry) {
	clear(c.shared)
	for _, entry := range entries {
		c.note(entry)
	}
}

// note takes a key's value, unless a newer one is known.
func (c *catalog) note(entry jetstream.KeyValueEntry) {
	if entry == nil || entry.Revision() <= c.shared[entry.Key()].revision {
		return
	}
	var d definition
	if entry.Operation() == jetstream.KeyValuePut {
		d = decodeDefinition(entry.Key(), entry.Value())
	}
	d.revision = entry.Revision()
	c.shared[entry.Key()] = d
	limit := format.Epoch(time.Now().Add(maxLead).UnixMilli())
	_ = c.log.Observe(min(d.Epoch, limit)) // It fails only for an epoch that is out of range.
}

// dated gives a new definition the epochs by which it follows all that are known of its name.
func (c *catalog) dated(kind string, d definition) definition {
	shared := c.shared[keyOf(kind, d.Name)]
	var last definition
	if kind == feedKey {
		last = c.followed.Feeds[d.Name]
	} else if set, err := c.filesetNamed(d.Name); err == nil {
		last.Epoch = c.followed.Filesets[set.ID]
	}
	d.Epoch = max(format.Epoch(time.Now().UnixMilli()), c.log.Epoch(), shared.Epoch+1, last.Epoch+1)
	d.Ended = max(shared.Ended, last.Ended)
	if d.Destroyed {
		d.Ended = d.Epoch
	}
	return d
}

// publish writes a definition over the one that is known. It gives errOvertaken if the bucket has another.
func (c *catalog) publish(ctx context.Context, b *bucket, kind string, d definition) error {
	key := keyOf(kind, d.Name)
	revision, err := b.replace(ctx, key, d, c.shared[key].revision)
	if err != nil {
		return err
	}
	d.revision = revision
	d.damaged = false
	c.shared[key] = d
	return nil
}

// filesetNamed never takes a name for the whole volume, as a shared fileset must be empty where
// nobody has added to it.
func (c *catalog) filesetNamed(name string) (*fileset.Set, error) {
	set, err := c.filesets.Get(name)
	if err == nil && set.Name != name {
		return nil, format.Errorf(syscall.EEXIST,
			"%s is the volume's own name; start it with another --name", format.Quote(name))
	}
	return set, err
}

// followFileset makes a fileset, unless the volume has it.
func (c *catalog) followFileset(name string) error {
	if _, err := c.filesetNamed(name); !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if len(c.filesets.List()) >= maxNames {
		return format.Errorf(syscall.E2BIG, "the volume has %d filesets", maxNames)
	}
	return c.volume.MakeFileset(name)
}

// followFeed makes a feed, unless the volume has it. One that has been destroyed on this volume
// alone is made again only with again set.
func (c *catalog) followFeed(d definition, again bool) error {
	last, hadName := c.followed.Feeds[d.Name]
	if hadName && last.Fileset != d.Fileset {
		return errRebound(d.Name, last.Fileset)
	}
	if d.Epoch < last.Ended { // The bucket is out of date.
		return nil
	}
	f, _ := c.feeds.Get(d.Name) // There may be none.
	if f != nil && f.Shared != d.ID {
		return checkSameFeed(f, last, d)
	}
	followedBefore := last.ID == d.ID && !last.Destroyed
	if f == nil && followedBefore && !again {
		return format.Errorf(syscall.ENOENT,
			"it has been destroyed here; 'lfs feed new --all-servers --if-not-exists' makes it again")
	}
	if !hadName && len(c.followed.Feeds) >= maxNames {
		return format.Errorf(syscall.E2BIG, "the cluster has used %d names for feeds", maxNames)
	}
	if f == nil {
		if err := c.makeFeed(d); err != nil {
			return err
		}
	}
	if !followedBefore {
		c.followed.setFeed(d)
	}
	return nil
}

// checkSameFeed returns nil if f can stand for d, though it was not made from that. A feed can
// be defined twice alike, as by a script after the bucket was lost.
func checkSameFeed(f *feed.Feed, madeFrom, d definition) error {
	if f.Shared == "" {
		return format.Errorf(syscall.EEXIST, "the volume has a feed of its own by that name")
	}
	if !reflect.DeepEqual(madeFrom.Policy.Value(), d.Policy.Value()) {
		return format.Errorf(syscall.EEXIST,
			"the volume has it with an earlier policy; drain it, destroy it on all servers and make it again")
	}
	return nil
}

func (c *catalog) makeFeed(d definition) error {
	set, err := c.filesetNamed(d.Fileset)
	if err != nil {
		return err
	}
	return c.volume.MakeFeed(&feed.Request{
		Set:     set,
		SetName: set.Name,
		Name:    d.Name,
		Policy:  d.Policy.Value(),
		Shared:  d.ID,
	})
}

func errRebound(feedName, filesetName string) error {
	return format.Errorf(syscall.EEXIST,
		"the name %s has been that of a feed on fileset %s, whose sinks must not get other files; choose another",
		format.Quote(feedName), format.Quote(filesetName))
}
