// Package feed holds the rules of feeds: their definitions, their one reader with
// its acknowledgements, and how long they wait for it.
package feed

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

// definition is what is stored of a feed. Its position is in the log.
type definition struct {
	ID           changelog.ConsumerID `json:"id"`
	UUID         store.UUID           `json:"uuid"`
	Name         string               `json:"name"`
	Fileset      fileset.ID           `json:"fileset"`
	Owner        uint32               `json:"owner"`
	Created      format.Time          `json:"created"`
	Mask         format.Mask          `json:"mask"`
	EntryTimeout time.Duration        `json:"entry_timeout,omitempty"`
	AbortTimeout time.Duration        `json:"abort_timeout,omitempty"`
	AbortSize    uint64               `json:"abort_size,omitempty"`
	RateLimit    bool                 `json:"rate_limit,omitempty"`
	Users        []uint32             `json:"users,omitempty"`
	Exclude      [][]byte             `json:"exclude,omitempty"`
	Records      format.RecordMask    `json:"records,omitempty"` // of a changelog user
	Shared       string               `json:"shared,omitempty"`
}

const definitions store.Table[definition] = "feeds"

// newDefinition leaves the ID to its caller.
func newDefinition(req *Request) definition {
	p := req.Policy
	d := definition{
		UUID: store.NewUUID(), Name: req.Name, Fileset: req.Set.ID, Owner: req.Owner, Created: format.Now(),
		Mask: p.Mask, EntryTimeout: p.EntryTimeout, AbortTimeout: p.AbortTimeout, AbortSize: p.AbortSize,
		RateLimit: p.RateLimit, Users: p.Users, Shared: req.Shared,
	}
	for _, glob := range p.Exclude {
		d.Exclude = append(d.Exclude, []byte(glob))
	}
	return d
}

func (d *definition) policy() format.Policy {
	p := format.Policy{
		Mask: d.Mask, EntryTimeout: d.EntryTimeout, AbortTimeout: d.AbortTimeout, AbortSize: d.AbortSize,
		RateLimit: d.RateLimit, Users: d.Users,
	}
	for _, glob := range d.Exclude {
		p.Exclude = append(p.Exclude, string(glob))
	}
	return p
}

// Feed is one feed. It is safe for concurrent use.
type Feed struct {
	*changelog.Consumer
	UUID    store.UUID
	Owner   uint32
	Created format.Time
	// Shared is the id of the cluster's definition that it was made from, if any.
	Shared string

	log      *changelog.Log
	attached chan struct{} // tells retention of a new reader
	ctx      context.Context
	cancel   context.CancelFunc // when it is destroyed, or the server stops

	mu       sync.Mutex
	session  *Session
	expected bool        // a reader is to come back after a restart
	lastAck  format.Time // or the server's start, as time spent stopped is not the consumer's fault

	scanning sync.Mutex
	oldest   *changelog.Reader // stands at the oldest entry that is not consumed
}

// Status is how a feed is doing.
type Status struct {
	changelog.Position
	HasReader bool
	Oldest    format.Time // of the oldest pending entry; 0 if there is none
}

// Status describes the feed.
func (f *Feed) Status() Status {
	s := Status{Position: f.log.Position(f.Consumer), HasReader: f.hasReader()}
	if s.Pending() > 0 {
		if s.Oldest, _ = f.oldestTime(); s.Oldest == 0 { // It has yet to commit, or is damaged, which status says.
			s.Oldest = format.Now()
		}
	}
	return s
}

func (f *Feed) hasReader() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.session != nil
}

// oldestTime returns 0 if no committed entry is pending.
func (f *Feed) oldestTime() (format.Time, error) {
	f.scanning.Lock()
	defer f.scanning.Unlock()
	if err := f.oldest.Refresh(); err != nil {
		return 0, err
	}
	raw, _, err := f.oldest.Peek()
	if errors.Is(err, syscall.EAGAIN) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return raw.Time(), nil
}
