package unmerge

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/watchtest"
	"github.com/llfeed/llfeed/internal/tree"
)

// drain takes all events from the model's queue.
func drain(m *watchtest.Model) (events []Event) {
	for _, e := range m.Queue.Drain() {
		events = append(events, Event{Mask: e.Mask, Thread: e.Thread, FID: e.FID, Link: e.Link, Window: e.Window})
	}
	return events
}

// look makes a batch of events that were drained earlier.
func look(m *watchtest.Model, events []Event) Batch {
	b := Batch{Events: events, Seen: map[tree.Link]Lookup{}, Removed: map[format.FID]bool{}}
	for _, e := range events {
		if !e.Mask.Has(NameEvents) {
			continue
		}
		b.Removed[e.Link.Parent] = m.Inodes[e.Link.Parent].Links == 0
		b.Seen[e.Link] = Lookup{}
		if f := m.Names[e.Link]; f != nil {
			b.Seen[e.Link] = Lookup{Exists: true, Dir: f.Dir, Linked: f.Links > 1, FID: f.FID}
		}
	}
	b.Ahead = drain(m)
	return b
}
