package feed

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

// Registry holds a volume's feeds. It is safe for concurrent use, but one change must have taken
// all its steps before the next is planned.
type Registry struct {
	store *store.Store
	log   *changelog.Log
	// timedOut destroys a feed whose abort timeout has passed.
	timedOut func(f *Feed, reason string)

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu    sync.Mutex // guards the fields below
	feeds map[string]*Feed
	added chan struct{} // see Added
}

// Load reads the feeds' definitions.
func Load(db *store.Store, log *changelog.Log, sets *fileset.Registry) (*Registry, error) {
	r := &Registry{store: db, log: log, feeds: map[string]*Feed{}, added: make(chan struct{})}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	all, err := definitions.All(db)
	if err != nil {
		return nil, err
	}
	for _, d := range all {
		set := sets.ByID(d.Fileset)
		if set == nil {
			return nil, format.Errorf(syscall.EBADMSG,
				"%s is damaged: feed %s has no fileset", store.FileName, format.Quote(d.Name))
		}
		r.feeds[d.Name] = r.newFeed(d, set)
	}
	return r, nil
}

func (r *Registry) newFeed(d definition, set *fileset.Set) *Feed {
	f := &Feed{
		Consumer: &changelog.Consumer{ID: d.ID, Name: d.Name, Set: set, Policy: d.policy(), Records: d.Records},
		UUID:     d.UUID, Owner: d.Owner, Created: d.Created, Shared: d.Shared,
		log: r.log, attached: make(chan struct{}, 1), lastAck: format.Now(),
	}
	f.oldest = r.log.NewReader(f.Consumer)
	f.ctx, f.cancel = context.WithCancel(r.ctx)
	return f
}

// Start begins to enforce the retention limits. timedOut must destroy a feed.
func (r *Registry) Start(timedOut func(f *Feed, reason string)) {
	r.timedOut = timedOut
	for _, f := range r.List() {
		r.startRetention(f)
	}
}

func (r *Registry) startRetention(f *Feed) {
	limits := &retention{feed: f, timedOut: r.timedOut}
	r.workers.Go(limits.loop)
}

// Stop ends the enforcing of limits, and makes every session fail.
func (r *Registry) Stop() {
	r.cancel()
	r.workers.Wait()
}

// List returns the feeds by name.
func (r *Registry) List() []*Feed {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.feeds), func(a, b *Feed) int { return strings.Compare(a.Name, b.Name) })
}

// Consumers returns the feeds as the log knows them.
func (r *Registry) Consumers() (consumers []*changelog.Consumer) {
	for _, f := range r.List() {
		consumers = append(consumers, f.Consumer)
	}
	return consumers
}

// Get finds a feed by name.
func (r *Registry) Get(name string) (*Feed, error) {
	if f := r.find(name); f != nil {
		return f, nil
	}
	if err := format.CheckName("feed", name); err != nil {
		return nil, err
	}
	return nil, format.Errorf(syscall.ENOENT, "no feed %s", format.Quote(name))
}

func (r *Registry) find(name string) *Feed {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.feeds[name]
}

// Added returns a channel that is closed when the next feed is made.
func (r *Registry) Added() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.added
}
