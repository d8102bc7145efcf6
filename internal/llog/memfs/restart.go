package memfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// Clone returns an independent copy with the same contents, unsynced changes and
// capacity. It has not crashed, has no faults planned, and counts from zero.
func (m *FS) Clone() *FS {
	m.mu.Lock()
	defer m.mu.Unlock()
	copies := map[*inode]*inode{}
	copyOf := func(n *inode) *inode {
		if copies[n] == nil {
			copies[n] = n.clone()
		}
		return copies[n]
	}
	c := New()
	c.capacity = m.capacity
	c.greedy = m.greedy
	for name, n := range m.names {
		c.names[name] = copyOf(n)
	}
	for name, n := range m.durable {
		c.durable[name] = copyOf(n)
	}
	for _, change := range m.pending {
		change.inode = copyOf(change.inode)
		if change.other != nil {
			change.other = copyOf(change.other)
		}
		c.pending = append(c.pending, change)
	}
	return c
}

// AfterKill crashes m and returns what the next process finds: everything that
// was written, with what was unsynced still unsynced.
func (m *FS) AfterKill() *FS {
	m.Crash()
	return m.Clone()
}

// AfterPowerFailure crashes m and returns what the next boot finds. Each unsynced
// sector and length has one of the values it had since its last sync, and each
// unsynced change of the directory is kept or not. The same seed chooses the same.
func (m *FS) AfterPowerFailure(seed uint64) *FS {
	m.Crash()
	m.mu.Lock()
	defer m.mu.Unlock()
	luck := newLuck(rand.New(rand.NewPCG(seed, 0)))
	names := maps.Clone(m.durable)
	for _, change := range m.pending {
		if luck.IntN(2) == 0 {
			change.apply(names)
		}
	}
	c := New()
	c.capacity = m.capacity
	c.greedy = m.greedy
	for _, name := range slices.Sorted(maps.Keys(names)) {
		c.names[name] = names[name].afterPowerFailure(luck)
	}
	c.durable = maps.Clone(c.names)
	return c
}

// luck decides which unsynced values reach the disk.
type luck struct {
	*rand.Rand
	newest float64 // the chance that the latest value is the one
}

// newLuck varies the odds: at even ones, a long write would never survive nearly
// whole, nor vanish.
func newLuck(r *rand.Rand) luck {
	odds := []float64{0, 0.3, 0.5, 0.7, 0.95}
	return luck{Rand: r, newest: odds[r.IntN(len(odds))]}
}

// choose returns the value on the disk or one of those that came later.
func choose[T any](l luck, stored T, later []T) T {
	if len(later) > 0 && l.Float64() < l.newest {
		return later[len(later)-1]
	}
	if len(later) < 2 {
		return stored
	}
	if i := l.IntN(len(later)); i > 0 {
		return later[i-1]
	}
	return stored
}
