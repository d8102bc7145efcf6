package replica

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// registry lists a volume's links.
type registry struct {
	dir string // the volume's directory, quoted for messages

	// changing is held while a link is added, joined or removed, across the store's commits.
	changing lockorder.Mutex[lockorder.Links]

	// master is the link to this volume's master, if it has one.
	master atomic.Pointer[link]

	mu    sync.Mutex // guards links
	links []*link
}

func (r *registry) add(l *link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.links = append(r.links, l)
	if l.toMaster {
		r.master.Store(l)
	}
}

// remove takes a link off the list. If it is to the master, the volume is writable from then on.
func (r *registry) remove(l *link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.links = slices.DeleteFunc(r.links, func(other *link) bool { return other == l })
	r.master.CompareAndSwap(l, nil)
}

func (r *registry) all() []*link {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.links)
}

// find returns the first link whose record matches, or nil.
func (r *registry) find(match func(record) bool) *link {
	for _, l := range r.all() {
		if match(l.state.record()) {
			return l
		}
	}
	return nil
}

// named returns the link of a replica. With no name that is this volume, or else its only replica.
func (r *registry) named(name string) (*link, error) {
	links := r.all()
	var names []string
	for _, l := range links {
		isDefault := l.toMaster || len(links) == 1
		if l.name == name || (name == "" && isDefault) {
			return l, nil
		}
		names = append(names, format.Quote(l.name))
	}
	if name != "" {
		return nil, format.Errorf(syscall.ENOENT, "no replica %s of %s", format.Quote(name), r.dir)
	}
	if len(links) == 0 {
		return nil, format.Errorf(syscall.ENOENT, "%s is no replica, and has none", r.dir)
	}
	return nil, format.Errorf(syscall.EINVAL, "name one of the replicas of %s: %s", r.dir, strings.Join(names, ", "))
}
