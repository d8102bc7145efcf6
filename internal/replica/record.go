package replica

import (
	"cmp"
	"crypto/sha256"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	defaultMaxLag = 30 * time.Second
	leastMaxLag   = 100 * time.Millisecond
	longest       = 30 * 24 * time.Hour // of an interval, a lag or a lease
)

// digest is a SHA-256.
type digest [sha256.Size]byte

// generation numbers a link's connections.
type generation uint64

// permitID numbers the times that a link's permit was granted. 0 is none.
type permitID uint64

// terms are what a master has set for a replica.
type terms struct {
	Fileset  string        `json:"fileset"`
	Interval time.Duration `json:"interval"`
	MaxLag   time.Duration `json:"max_lag"`
	Writable bool          `json:"writable"`
}

// record is what is stored of a link.
type record struct {
	ID       undo.PeerID `json:"id"`
	Name     string      `json:"name"` // the replica's, on both sides
	ToMaster bool        `json:"to_master,omitempty"`
	Set      fileset.ID  `json:"set"`
	Terms    terms       `json:"terms"`
	Address  string      `json:"address,omitempty"`
	// Certificate is the other side's. It is zero until the replica has joined.
	Certificate digest      `json:"certificate"`
	Secret      digest      `json:"secret"`
	Generation  generation  `json:"generation"`
	Contact     format.Time `json:"contact,omitempty"`
	Permit      permit      `json:"permit,omitzero"`
	SetAside    []byte      `json:"set_aside,omitempty"`
}

// permit is the right to write, from when it is granted until it is handed back.
type permit struct {
	ID    permitID      `json:"id"`
	Lease time.Duration `json:"lease"`

	// On the master: from when its users may have changed the fileset.
	Evicted format.Time `json:"evicted,omitempty"`
	// Touched is the same for changes that were made while it was not mounted.
	Touched format.Time `json:"touched,omitempty"`

	// On the holder.
	Until     moment       `json:"until,omitzero"`
	Returning bool         `json:"returning,omitempty"` // it will write no more
	Scaffolds []format.FID `json:"scaffolds,omitempty"`
}

const records store.Table[record] = "peers"

func (r record) joined() bool { return r.Certificate != digest{} }

// lent reports whether the master still honours the permit.
func (p permit) lent() bool { return p.ID != 0 && p.Evicted == 0 }

// contested returns from when the master's changes conflict with the holder's, or 0.
func (p permit) contested() format.Time { return cmp.Or(p.Touched, p.Evicted) }

func termsOf(x *rpc.Terms) (terms, error) {
	t := terms{x.GetFileset(), time.Duration(x.GetInterval()), time.Duration(x.GetMaxLag()), x.GetWritable()}
	if t.MaxLag == 0 {
		t.MaxLag = max(defaultMaxLag, min(2*t.Interval, longest))
	}
	switch {
	case t.Interval < 0 || t.Interval > longest || t.MaxLag < leastMaxLag || t.MaxLag > longest:
		return t, format.Errorf(syscall.EINVAL, "--interval and --max-lag must be at most 30 days, and --max-lag at least 0.1 s")
	case t.Interval > t.MaxLag:
		return t, format.Errorf(syscall.EINVAL, "--interval must not be longer than --max-lag")
	}
	return t, nil
}

func (t terms) message() *rpc.Terms {
	return &rpc.Terms{Fileset: t.Fileset, Interval: int64(t.Interval), MaxLag: int64(t.MaxLag), Writable: t.Writable}
}
