package cluster

import (
	"context"
	"encoding/json"
	"maps"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// maxLead bounds how far ahead of its clock the bucket can push a volume's epochs.
const maxLead = 24 * time.Hour

// definition is a fileset's or a feed's, as the bucket has it.
type definition struct {
	Name      string `json:"name"`
	Destroyed bool   `json:"destroyed,omitempty"`
	// Epoch is greater than that of any definition of the name that its writer knew. It
	// tells an old one, from a bucket that was restored, from a change.
	Epoch format.Epoch `json:"epoch"`
	// Ended is the epoch at which the name was last destroyed.
	Ended format.Epoch `json:"ended,omitempty"`

	// A feed's. ID tells it from another of its name.
	ID      string      `json:"id,omitempty"`
	Fileset string      `json:"fileset,omitempty"`
	Policy  *rpc.Policy `json:"policy,omitempty"`

	revision uint64
	damaged  bool
}

// definitions are the bucket's, by key. One with no name stands for a key that is free.
type definitions map[string]definition

func (d definition) absent() bool { return d.Name == "" }

func (d definition) live() bool { return !d.absent() && !d.Destroyed }

func keyOf(kind, name string) string { return kind + broker.Token(name) }

// note takes a key's value, unless a newer one is known. It needs mu.
func (m *Member) note(entry jetstream.KeyValueEntry) {
	if entry == nil || entry.Revision() <= m.shared[entry.Key()].revision {
		return
	}
	var d definition
	if entry.Operation() == jetstream.KeyValuePut {
		err := json.Unmarshal(entry.Value(), &d)
		isFeed := entry.Key() == keyOf(feedKey, d.Name) && d.ID != "" && len(d.ID) <= format.MaxName && format.CheckName("fileset", d.Fileset) == nil
		if err != nil || d.Epoch > changelog.MaxEpoch || format.CheckName("shared", d.Name) != nil || (!isFeed && entry.Key() != keyOf(filesetKey, d.Name)) {
			d = definition{damaged: true}
		}
	}
	if d.revision, d.Ended = entry.Revision(), min(d.Ended, d.Epoch); d.Destroyed {
		d.Ended = d.Epoch
	}
	m.shared[entry.Key()] = d
	_ = m.cfg.Log.Observe(min(d.Epoch, format.Epoch(time.Now().Add(maxLead).UnixMilli()))) // That is in range.
}

// dated makes a new definition follow all that are known of its name. It needs mu.
func (m *Member) dated(kind string, d definition) definition {
	shared, last := m.shared[keyOf(kind, d.Name)], definition{}
	if kind == feedKey {
		last = m.known.Feeds[d.Name]
	} else if set, err := m.filesetOf(d.Name); err == nil {
		last.Epoch = m.known.Filesets[set.ID]
	}
	d.Epoch = max(format.Epoch(time.Now().UnixMilli()), m.cfg.Log.Epoch(), shared.Epoch+1, last.Epoch+1)
	if d.Ended = max(shared.Ended, last.Ended); d.Destroyed {
		d.Ended = d.Epoch
	}
	return d
}

// outdates reports whether the bucket's definition must give way to this one.
func (d definition) outdates(shared definition) bool {
	return !shared.damaged && (shared.absent() || shared.Epoch < d.Ended || (shared.Destroyed && shared.Epoch < d.Epoch))
}

// publish writes a definition over the one that is known. It needs mu.
func (m *Member) publish(ctx context.Context, b *bucket, kind string, d definition) error {
	key := keyOf(kind, d.Name)
	d.revision, d.damaged = m.shared[key].revision, false
	err := b.replace(ctx, key, &d)
	if err == nil {
		m.shared[key] = d
	}
	return err
}

// memory is what a volume keeps of the cluster, beside its filesets and feeds themselves.
type memory struct {
	// Filesets are those that the bucket has had, and as of when. Only they end when it says so.
	Filesets map[fileset.ID]format.Epoch `json:"filesets"`
	// Feeds has, for each name, the definition that a feed was last made from or ended by.
	Feeds map[string]definition `json:"feeds"`

	changed bool
}

const memories store.Table[memory] = "cluster"

func (k *memory) load(db *store.Store) error {
	stored, err := memories.All(db)
	if len(stored) > 0 {
		*k = stored[0]
	}
	if k.Feeds == nil {
		k.Feeds = map[string]definition{}
	}
	return err
}

func (k *memory) save(db *store.Store) error {
	if !k.changed {
		return nil
	}
	err := db.Update(func(tx store.Tx) error { return memories.Put(tx, store.Key(0), *k) })
	k.changed = err != nil
	return err
}

func (k *memory) setFilesets(sets map[fileset.ID]format.Epoch) {
	if !maps.Equal(sets, k.Filesets) {
		k.Filesets, k.changed = sets, true
	}
}
