package feed

import (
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

func keyOf(id changelog.ConsumerID) []byte { return store.Key(uint32(id)) }

// takeID gives a new definition an id that no feed has had.
func (d *definition) takeID(tx store.Tx) error {
	id, err := definitions.NextID(tx)
	d.ID = changelog.ConsumerID(id)
	return err
}

// newDefinition returns the definition for a request, without an id.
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
