package changelog

import (
	"hash/fnv"
	"slices"

	"github.com/llfeed/llfeed/internal/llog"
)

// sweepStep is how many records a consumer moves within a log before that is swept again.
const sweepStep = 8 << 10

// checkpoint is what the records before it add up to. It counts once a commit
// covers it: recovery starts there, and what it shows as consumed can be cancelled.
type checkpoint struct {
	Consumers map[ConsumerID]Position `json:"consumers"`
	Intents   []Intent                `json:"intents,omitempty"` // not settled, in order

	address    llog.Address // of its own record
	firstImage llog.Address // the first image that undo needs
}

// needsOf returns a hash of who may need which records of a log, or 0 if nobody needs any.
// While the hash stays the same, another sweep of that log would free little.
func (cp *checkpoint) needsOf(id llog.LogID) uint64 {
	var sum uint64
	add := func(words ...uint64) {
		h := fnv.New64a()
		h.Write(appendWords(nil, words...))
		sum += h.Sum64()
	}
	start := llog.MakeAddress(id, 0)
	for consumer, pos := range cp.Consumers {
		if pos.Pending() > 0 && pos.Cursor.Log() <= id {
			add(uint64(consumer), uint64(max(pos.Cursor, start).Index()/sweepStep))
		}
	}
	if slices.ContainsFunc(cp.Intents, func(i Intent) bool { return llog.Address(i).Log() == id }) {
		add(0)
	}
	if cp.firstImage.Log() <= id {
		add(0, uint64(max(cp.firstImage, start)))
	}
	return sum
}

// consumed reports whether nobody needs a record that precedes the checkpoint.
func (cp *checkpoint) consumed(r llog.Record) bool {
	switch r.Type {
	case recIntent:
		_, open := slices.BinarySearch(cp.Intents, Intent(r.Address))
		return !open
	case recImage:
		return r.Address < cp.firstImage
	case recEntry:
		ev, err := decodeEvent(r)
		if err != nil {
			return false
		}
		for i := range ev.count() {
			t := ev.target(i)
			if pos, exists := cp.Consumers[t.id]; exists && t.seq > pos.Acked {
				return false
			}
		}
	}
	return true
}
