package llapi

import (
	"context"
	"errors"
	"io"
	"reflect"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Item is an entry of a merged stream.
type Item struct {
	// Reader delivered the entry, and takes its acknowledgement.
	Reader *Reader
	Entry  format.Raw
}

// Merger reads several feeds as one, ordered by epoch and within an epoch by
// time. Each feed's own order is kept.
//
// A silent feed may have an earlier entry on its way. So an entry is held back
// until every other feed has shown its own next one, or has answered a mark that
// was requested after the entry arrived. That order is exact on one volume.
// Between volumes it holds for the epochs that were committed by then.
type Merger struct {
	sources []*source // those that have not ended
	clock   uint64    // counts batches
}

// source is one reader of a Merger, with the entries that it has delivered and Next has not.
type source struct {
	reader  *Reader
	queue   []format.Raw
	arrived uint64 // the clock when queue came
	asked   uint64 // the clock when the unanswered mark was requested; 0 if there is none
	cleared uint64 // the same for the last answered one
}

// Merge combines readers, which may drain or follow and be on different volumes.
// The caller still acknowledges through them and closes them, but must not call
// their Next.
func Merge(readers ...*Reader) *Merger {
	return &Merger{sources: convertAll(readers, func(r *Reader) *source { return &source{reader: r} })}
}

// Next waits for entries and returns at least one. It returns io.EOF once every
// reader has, and the error of any reader that fails. If ctx ends first, the
// Merger remains usable.
func (m *Merger) Next(ctx context.Context) ([]Item, error) {
	for len(m.sources) > 0 {
		var items []Item
		first := m.first()
		for ; first != nil && m.blocker(first) == nil; first = m.first() {
			if items == nil {
				items = make([]Item, 0, len(first.queue))
			}
			items = append(items, Item{Reader: first.reader, Entry: first.queue[0]})
			first.queue = first.queue[1:]
		}
		if items != nil {
			return items, nil
		}
		var err error
		if first == nil {
			err = m.awaitAny(ctx)
		} else {
			err = m.awaitBlocker(ctx, first)
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, io.EOF
}

// first returns the source of the earliest queued entry, or nil.
func (m *Merger) first() *source {
	var first *source
	for _, s := range m.sources {
		if len(s.queue) > 0 && (first == nil || before(s.queue[0], first.queue[0])) {
			first = s
		}
	}
	return first
}

func before(a, b format.Raw) bool {
	if a.Epoch() != b.Epoch() {
		return a.Epoch() < b.Epoch()
	}
	return a.Time() < b.Time()
}

// blocks reports whether s may yet deliver something earlier than other's queue.
func (s *source) blocks(other *source) bool { return len(s.queue) == 0 && s.cleared < other.arrived }

func (m *Merger) blocker(first *source) *source {
	for _, s := range m.sources {
		if s.blocks(first) {
			return s
		}
	}
	return nil
}

func (m *Merger) awaitBlocker(ctx context.Context, first *source) error {
	// All are asked at once, so that their round trips overlap. A draining reader
	// needs no asking: it ends instead of falling silent.
	for _, s := range m.sources {
		if s.blocks(first) && s.asked == 0 && !s.reader.drain {
			s.asked = m.clock
			s.reader.mark(rpc.Mark_MARK_COMMITTED)
		}
	}
	s := m.blocker(first)
	entries, marked, err := s.reader.step(ctx)
	return m.accept(s, entries, marked, err)
}

func (m *Merger) awaitAny(ctx context.Context) error {
	var cases []reflect.SelectCase
	for _, s := range m.sources {
		if s.reader.end != nil {
			return m.accept(s, nil, false, s.reader.end)
		}
		cases = append(cases, reflect.SelectCase{Dir: reflect.SelectRecv, Chan: reflect.ValueOf(s.reader.batches)})
	}
	cases = append(cases, reflect.SelectCase{Dir: reflect.SelectRecv, Chan: reflect.ValueOf(ctx.Done())})
	i, value, _ := reflect.Select(cases)
	if i == len(m.sources) {
		return m.sources[0].reader.client.interrupted(ctx.Err())
	}
	batch, _ := reflect.TypeAssert[*rpc.Batch](value)
	entries, marked, err := m.sources[i].reader.unpack(batch)
	return m.accept(m.sources[i], entries, marked, err)
}

func (m *Merger) accept(s *source, entries []format.Raw, marked bool, err error) error {
	if errors.Is(err, io.EOF) {
		m.sources = slices.DeleteFunc(m.sources, func(other *source) bool { return other == s })
		return nil
	}
	if err != nil {
		return err
	}
	m.clock++
	s.queue = entries
	s.arrived = m.clock
	if marked {
		s.cleared = s.asked
		s.asked = 0
	}
	return nil
}
