package feed

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

const (
	// MaxFeeds bounds the work that one event can take.
	MaxFeeds   = 1024
	maxFilters = 1024
)

// Registry holds a volume's feeds. Create and Destroy belong inside the log's Redefine.
type Registry struct {
	store *store.Store
	log   *changelog.Log
	// timedOut destroys a feed whose abort timeout has passed.
	timedOut func(f *Feed, reason string)

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu    sync.Mutex
	feeds map[string]*Feed
	added chan struct{}
}

// Load reads the feeds' definitions.
func Load(db *store.Store, log *changelog.Log, sets *fileset.Registry) (*Registry, error) {
	r := &Registry{store: db, log: log, feeds: map[string]*Feed{}, added: make(chan struct{})}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	all, err := definitions.All(db)
	for _, d := range all {
		set := sets.ByID(d.Fileset)
		if set == nil {
			return nil, format.Errorf(syscall.EBADMSG, "%s is damaged: feed %s has no fileset", store.FileName, format.Quote(d.Name))
		}
		r.feeds[d.Name] = r.newFeed(d, set)
	}
	return r, err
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
		r.workers.Go(func() { r.retain(f) })
	}
}

// Stop ends that, and makes every session fail.
func (r *Registry) Stop() {
	r.cancel()
	r.workers.Wait()
}

// List returns the feeds by name.
func (r *Registry) List() []*Feed {
	r.mu.Lock()
	defer r.mu.Unlock()
	feeds := make([]*Feed, 0, len(r.feeds))
	for _, f := range r.feeds {
		feeds = append(feeds, f)
	}
	slices.SortFunc(feeds, func(a, b *Feed) int { return strings.Compare(a.Name, b.Name) })
	return feeds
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

// Request asks for a feed.
type Request struct {
	Set *fileset.Set
	// SetName is the name by which the fileset was asked for, and the feed's if Name is empty.
	SetName, Name string
	Policy        format.Policy
	Owner         uint32
	IfNotExists   bool
	Shared        string // as in a Feed
}

// Plan checks a request and settles its Name. It returns the feed if that exists
// and the request allows it.
func (r *Registry) Plan(req *Request) (existing *Feed, err error) {
	if err := CheckPolicy(req.Policy); err != nil {
		return nil, err
	}
	name := cmp.Or(req.Name, req.SetName)
	if err := format.CheckName("feed", name); err != nil {
		return nil, err
	}
	for n := 1; ; n++ {
		f := r.find(name)
		if f == nil {
			break
		}
		if req.IfNotExists && f.Set == req.Set {
			return f, nil
		}
		if req.Name != "" {
			return nil, format.Errorf(syscall.EEXIST, "feed %s already exists, on fileset %s", format.Quote(name), format.Quote(f.Set.Name))
		}
		name = fmt.Sprintf("%s_%02d", req.SetName, n)
	}
	if len(r.List()) >= MaxFeeds {
		return nil, format.Errorf(syscall.EMFILE, "the volume has %d feeds, which is the limit", MaxFeeds)
	}
	req.Name = name
	return nil, nil
}

// CheckPolicy refuses a policy that no feed can have.
func CheckPolicy(p format.Policy) error {
	if p.EntryTimeout < 0 || p.AbortTimeout < 0 {
		return format.Errorf(syscall.EINVAL, "a timeout cannot be negative")
	}
	if max(len(p.Users), len(p.Exclude)) > maxFilters {
		return format.Errorf(syscall.E2BIG, "a feed can have up to %d users and as many globs", maxFilters)
	}
	for _, glob := range p.Exclude {
		if err := format.CheckGlob(glob); err != nil {
			return err
		}
	}
	return p.Mask.Validate()
}

// Create stores the feed of a request that Plan has passed. It records nothing
// until it is added to the log.
func (r *Registry) Create(req *Request) (*Feed, error) {
	d := newDefinition(req)
	err := r.store.Update(func(tx store.Tx) error {
		id, err := definitions.NextID(tx)
		if d.ID = changelog.ConsumerID(id); err != nil {
			return err
		}
		return definitions.Put(tx, store.Key(id), d)
	})
	if err != nil {
		return nil, err
	}
	f := r.newFeed(d, req.Set)
	r.insert(f)
	return f, nil
}

func (r *Registry) insert(f *Feed) {
	r.mu.Lock()
	r.feeds[f.Name] = f
	close(r.added)
	r.added = make(chan struct{})
	r.mu.Unlock()
	r.workers.Go(func() { r.retain(f) })
}

// Added returns a channel that is closed when the next feed is made.
func (r *Registry) Added() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.added
}

// Destroy removes a feed. Its reader gets end of file.
func (r *Registry) Destroy(f *Feed) error {
	if err := r.keepIndex(f); err != nil {
		return err
	}
	if err := r.store.Update(func(tx store.Tx) error { return definitions.Delete(tx, store.Key(uint32(f.ID))) }); err != nil {
		return err
	}
	r.mu.Lock()
	delete(r.feeds, f.Name)
	r.mu.Unlock()
	r.log.Remove(f.Consumer)
	f.cancel()
	return r.keepIndex(f) // An abort or the end of a gap may have come meanwhile.
}
