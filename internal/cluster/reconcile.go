package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
)

const (
	// maxNames bounds what the bucket can make a volume store, of filesets and of feeds' names.
	maxNames    = 4096
	maxProblems = 20
)

// round is one comparison of the volume with the bucket.
type round struct {
	*Member
	ctx      context.Context
	bucket   *bucket
	problems []string
	failure  error // of the broker
}

// reconcile makes the volume follow the definitions, and shares those that the bucket
// lacks. It needs mu.
func (m *Member) reconcile(ctx context.Context, b *bucket) error {
	r := &round{Member: m, ctx: ctx, bucket: b}
	r.endFeeds()
	r.shareFilesets()
	for _, key := range slices.Backward(slices.Sorted(maps.Keys(m.shared))) { // Filesets come first.
		switch d := m.shared[key]; {
		case d.damaged:
			r.complain("key %s of the cluster's bucket holds no definition", format.Quote(key))
		case !d.live():
		case strings.HasPrefix(key, filesetKey):
			r.attempt("fileset", d.Name, r.makeFileset(d.Name))
		default:
			r.attempt("feed", d.Name, m.makeFeed(d, false))
		}
	}
	sets := map[fileset.ID]format.Epoch{}
	for _, set := range m.cfg.Filesets.List() {
		if epoch, had := m.known.Filesets[set.ID]; had {
			sets[set.ID] = epoch
		}
		if d := m.shared[keyOf(filesetKey, set.Name)]; d.live() {
			sets[set.ID] = max(sets[set.ID], d.Epoch)
		}
	}
	m.known.setFilesets(sets)
	if err := m.known.save(m.cfg.Store); err != nil {
		r.complain("%v", err)
	}
	m.problems.Store(&r.problems)
	return r.failure
}

func (r *round) complain(text string, args ...any) {
	if len(r.problems) < maxProblems {
		r.problems = append(r.problems, fmt.Sprintf(text, args...))
	}
}

func (r *round) attempt(kind, name string, err error) {
	if err != nil {
		r.complain("the cluster's %s %s is not followed here: %v", kind, format.Quote(name), err)
	}
}

// share writes a definition. If another volume is quicker, the watch tells.
func (r *round) share(kind string, d definition) {
	if r.failure != nil {
		return
	}
	if err := r.publish(r.ctx, r.bucket, kind, d); !errors.Is(err, errOvertaken) {
		r.failure = err
	}
}

// endFeeds destroys a feed only if the bucket tells of an end that came after its definition.
func (r *round) endFeeds() {
	for _, f := range r.cfg.Feeds.List() {
		d, last := r.shared[keyOf(feedKey, f.Name)], r.known.Feeds[f.Name]
		if f.Shared != "" && (d.Ended > last.Epoch || last.Destroyed) && (d.Destroyed || (d.ID != f.Shared && d.Fileset == f.Set.Name)) {
			r.cfg.Store.Notify(fmt.Sprintf("feed %s was destroyed on all servers, with %d entries unread here", format.Quote(f.Name), f.Status().Pending()))
			r.attempt("feed", f.Name, r.cfg.Volume.DestroyFeed(f))
		}
	}
	for name, last := range r.known.Feeds {
		if d := r.shared[keyOf(feedKey, name)]; last.outdates(d) {
			r.share(feedKey, last)
		} else if d.Destroyed && d.Epoch > last.Epoch {
			d.Fileset = last.Fileset
			r.known.Feeds[name], r.known.changed = d, true
		}
	}
}

// shareFilesets also brings back one that was destroyed while it came into use here.
func (r *round) shareFilesets() {
	for _, set := range r.cfg.Filesets.List() {
		d := r.shared[keyOf(filesetKey, set.Name)]
		if d.live() || d.damaged {
			continue
		}
		if epoch, had := r.known.Filesets[set.ID]; had && d.Ended > epoch {
			if err := r.cfg.Volume.DestroyFileset(set.Name); !errors.Is(err, syscall.EBUSY) {
				r.attempt("fileset", set.Name, err)
				continue
			}
		}
		r.share(filesetKey, r.dated(filesetKey, definition{Name: set.Name}))
	}
}

func (r *round) makeFileset(name string) error {
	if _, err := r.filesetOf(name); !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if len(r.cfg.Filesets.List()) >= maxNames {
		return format.Errorf(syscall.E2BIG, "the volume has %d filesets", maxNames)
	}
	return r.cfg.Volume.MakeFileset(name)
}

// filesetOf never takes a name for the whole volume, as a fileset is empty where nobody
// has added to it.
func (m *Member) filesetOf(name string) (*fileset.Set, error) {
	set, err := m.cfg.Filesets.Get(name)
	if err == nil && set.Name != name {
		return nil, format.Errorf(syscall.EEXIST, "%s is the volume's own name; start it with another --name", format.Quote(name))
	}
	return set, err
}

func errRebound(name, fileset string) error {
	return format.Errorf(syscall.EEXIST, "the name %s has been that of a feed on fileset %s, whose sinks must not get other files; choose another",
		format.Quote(name), format.Quote(fileset))
}

// makeFeed follows a definition. Unless told again, it does not make a feed that has
// ended here. It needs mu.
func (m *Member) makeFeed(d definition, again bool) error {
	last, had := m.known.Feeds[d.Name]
	f, _ := m.cfg.Feeds.Get(d.Name) // There may be none.
	switch {
	case had && last.Fileset != d.Fileset:
		return errRebound(d.Name, last.Fileset)
	case d.Epoch < last.Ended:
		return nil
	case f != nil && f.Shared == "":
		return format.Errorf(syscall.EEXIST, "the volume has a feed of its own by that name")
	case f != nil && f.Shared != d.ID: // It was defined twice, as by a script after the bucket was lost.
		if !reflect.DeepEqual(last.Policy.Value(), d.Policy.Value()) {
			return format.Errorf(syscall.EEXIST, "the volume has it with an earlier policy; drain it, destroy it on all servers and make it again")
		}
		return nil
	case f == nil && last.ID == d.ID && last.live() && !again:
		return format.Errorf(syscall.ENOENT, "it has been destroyed here; 'lfs feed new --all-servers --if-not-exists' makes it again")
	case !had && len(m.known.Feeds) >= maxNames:
		return format.Errorf(syscall.E2BIG, "the cluster has used %d names for feeds", maxNames)
	case f == nil:
		set, err := m.filesetOf(d.Fileset)
		if err == nil {
			err = m.cfg.Volume.MakeFeed(&feed.Request{Set: set, SetName: set.Name, Name: d.Name, Policy: d.Policy.Value(), Shared: d.ID})
		}
		if err != nil {
			return err
		}
	}
	if last.ID != d.ID || last.Destroyed {
		m.known.Feeds[d.Name], m.known.changed = d, true
	}
	return nil
}
