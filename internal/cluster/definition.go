package cluster

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// maxLead bounds how far ahead of its clock the bucket can push a volume's epochs.
const maxLead = 24 * time.Hour

// definition is a fileset's or a feed's, as the bucket has it.
type definition struct {
	Name      string       `json:"name"`
	Destroyed bool         `json:"destroyed,omitempty"`
	Epoch     format.Epoch `json:"epoch"` // its writer's

	// A feed's. ID tells it from an earlier one of its name.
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
		if err != nil || format.CheckName("shared", d.Name) != nil || (!isFeed && entry.Key() != keyOf(filesetKey, d.Name)) {
			d = definition{damaged: true}
		}
	}
	d.revision = entry.Revision()
	m.shared[entry.Key()] = d
	_ = m.cfg.Log.Observe(min(d.Epoch, format.Epoch(time.Now().Add(maxLead).UnixMilli()))) // That is in range.
}

// publish writes a definition over the one that is known. It needs mu.
func (m *Member) publish(ctx context.Context, b *bucket, kind string, d definition) error {
	key := keyOf(kind, d.Name)
	d.Epoch, d.revision, d.damaged = m.cfg.Log.Epoch(), m.shared[key].revision, false
	err := b.replace(ctx, key, &d)
	if err == nil {
		m.shared[key] = d
	}
	return err
}

// memory is what a volume keeps of the cluster, beside its filesets and feeds themselves.
type memory struct {
	// Filesets are those that the bucket has had. Only they end when it says so.
	Filesets []fileset.ID `json:"filesets"`
	// Feeds has the last definition of each name that a feed was made from.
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

func (k *memory) setFilesets(ids []fileset.ID) {
	if slices.Sort(ids); !slices.Equal(ids, k.Filesets) {
		k.Filesets, k.changed = ids, true
	}
}
