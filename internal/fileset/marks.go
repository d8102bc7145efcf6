package fileset

import (
	"iter"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// mark includes or prunes a file, with all that is below it. This is its stored form.
type mark struct {
	Set    ID         `json:"set"`
	FID    format.FID `json:"fid"`
	Pruned bool       `json:"pruned,omitempty"`
	Path   []byte     `json:"path"` // below the volume's directory, when it was made
}

const storedMarks store.Table[mark] = "marks"

func (m mark) key() []byte { return m.FID.Append(m.Set.key()) }

func (m mark) value() markValue { return markValue{path: string(m.Path), pruned: m.Pruned} }

// writeMarks removes some marks from the store, and then puts others.
func writeMarks(tx store.Tx, put, remove []mark) error {
	for _, m := range remove {
		if err := storedMarks.Delete(tx, m.key()); err != nil {
			return err
		}
	}
	byKey := make(map[string]mark, len(put))
	for _, m := range put {
		byKey[string(m.key())] = m
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) { // In any other order, bbolt takes quadratic time.
		if err := storedMarks.Put(tx, []byte(key), byKey[key]); err != nil {
			return err
		}
	}
	return nil
}

// markValue is a mark in memory, where its set and its file are known from where it is kept.
type markValue struct {
	path   string
	pruned bool
}

func (v markValue) mark(set ID, fid format.FID) mark {
	return mark{Set: set, FID: fid, Pruned: v.pruned, Path: []byte(v.path)}
}

// marks maps the marked files of one set to their marks. It is made of many small maps because
// filling a single large one misses the processor's cache at every insert, which would double
// the time that a restart takes to load it. The zero value is empty.
type marks struct {
	shards [256]map[format.FID]markValue
}

// shardOf returns the first byte of a FID's binary form, by which a set's stored marks are sorted.
func shardOf(fid format.FID) byte { return byte(fid.Seq) }

// shardFor returns the map for a file. If that has yet to be made, it gets room for size marks.
func (ms *marks) shardFor(fid format.FID, size int) map[format.FID]markValue {
	shard := &ms.shards[shardOf(fid)]
	if *shard == nil {
		*shard = make(map[format.FID]markValue, size)
	}
	return *shard
}

func (ms *marks) get(fid format.FID) (markValue, bool) {
	v, marked := ms.shards[shardOf(fid)][fid]
	return v, marked
}

func (ms *marks) put(fid format.FID, v markValue) { ms.shardFor(fid, 0)[fid] = v }

func (ms *marks) remove(fid format.FID) { delete(ms.shards[shardOf(fid)], fid) }

// all yields every mark, in no order.
func (ms *marks) all() iter.Seq2[format.FID, markValue] {
	return func(yield func(format.FID, markValue) bool) {
		for _, shard := range &ms.shards {
			for fid, v := range shard {
				if !yield(fid, v) {
					return
				}
			}
		}
	}
}

// list returns every mark in its stored form.
func (ms *marks) list(set ID) (list []mark) {
	for fid, v := range ms.all() {
		list = append(list, v.mark(set, fid))
	}
	return list
}

func (ms *marks) clone() marks {
	var copied marks
	for i, shard := range &ms.shards {
		copied.shards[i] = maps.Clone(shard)
	}
	return copied
}

// contains applies the rule of membership: the file's own mark decides, or else that of the
// nearest directory above it that has one.
func (ms *marks) contains(fid format.FID, above []format.FID) bool {
	v, marked := ms.get(fid)
	for i := 0; !marked && i < len(above); i++ {
		v, marked = ms.get(above[i])
	}
	return marked && !v.pruned
}
