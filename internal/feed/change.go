package feed

import (
	"cmp"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

const (
	// MaxFeeds bounds the work that one event can take.
	MaxFeeds   = 1024
	maxFilters = 1024
)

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
			return nil, format.Errorf(syscall.EEXIST,
				"feed %s already exists, on fileset %s", format.Quote(name), format.Quote(f.Set.Name))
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

// Store makes the feed of a request that Plan has passed durable. Operations may go on
// meanwhile. If it succeeds, Install must follow, since the next start will have the feed in any case.
func (r *Registry) Store(req *Request) (*Feed, error) {
	d := newDefinition(req)
	err := r.store.Update(func(tx store.Tx) error {
		if err := d.takeID(tx); err != nil {
			return err
		}
		return definitions.Put(tx, keyOf(d.ID), d)
	})
	if err != nil {
		return nil, err
	}
	return r.newFeed(d, req.Set), nil
}

// Install lists a stored feed, and begins to enforce its limits. It does not use the disk. The feed
// records nothing until it is added to the log.
func (r *Registry) Install(f *Feed) {
	r.mu.Lock()
	r.feeds[f.Name] = f
	close(r.added)
	r.added = make(chan struct{})
	r.mu.Unlock()
	r.startRetention(f)
}

// Erase removes a feed from the store. If it succeeds, Uninstall and KeepIndex must follow.
func (r *Registry) Erase(f *Feed) error {
	if err := r.KeepIndex(f); err != nil {
		return err
	}
	return r.store.Update(func(tx store.Tx) error { return definitions.Delete(tx, keyOf(f.ID)) })
}

// Uninstall removes an erased feed from the registry and from the log. Its reader gets end of
// file. It does not use the disk.
func (r *Registry) Uninstall(f *Feed) {
	r.mu.Lock()
	delete(r.feeds, f.Name)
	r.mu.Unlock()
	r.log.Remove(f.Consumer)
	f.cancel()
}
