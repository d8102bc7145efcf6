package replica

import (
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

const (
	defaultMaxLag = 30 * time.Second
	minMaxLag     = 100 * time.Millisecond
	// maxDelay bounds both an interval and a lag.
	maxDelay = 30 * 24 * time.Hour
)

// record is what is stored of a link.
type record struct {
	ID   journal.PeerID `json:"id"`
	Name string         `json:"name"` // the replica's, on both sides
	// ToMaster says that this volume is the replica.
	ToMaster bool       `json:"to_master,omitempty"`
	Set      fileset.ID `json:"set"`
	Terms    terms      `json:"terms"`
	Address  string     `json:"address,omitempty"` // the other side's
	// Certificate is the other side's. It is zero until the replica has joined.
	Certificate identity.Digest `json:"certificate"`
	// Secret is the digest of the join token's.
	Secret     identity.Digest      `json:"secret"`
	Generation transport.Generation `json:"generation"`        // of the last connection
	Contact    format.Time          `json:"contact,omitempty"` // when the two were last known to be connected
	Permit     permit.Record        `json:"permit,omitzero"`
	SetAside   []byte               `json:"set_aside,omitempty"` // where work was last set aside
}

const records store.Table[record] = "peers"

func (r record) joined() bool { return !r.Certificate.IsZero() }

// sends reports whether this side is the one that sends batches.
func (r record) sends() bool { return r.ToMaster == r.Permit.Exists() }

func (r record) put(tx store.Tx) error { return records.Put(tx, store.Key(uint32(r.ID)), r) }

// terms are what a master has set for a replica.
type terms struct {
	Fileset string `json:"fileset"`
	// Interval is the least time between the starts of two batches that nobody has asked for.
	Interval time.Duration `json:"interval"`
	// MaxLag is the time within which a change is to arrive.
	MaxLag   time.Duration `json:"max_lag"`
	Writable bool          `json:"writable"`
}

// termsOf checks terms, and fills in the default lag.
func termsOf(x *rpc.Terms) (terms, error) {
	t := terms{
		Fileset:  x.GetFileset(),
		Interval: time.Duration(x.GetInterval()),
		MaxLag:   time.Duration(x.GetMaxLag()),
		Writable: x.GetWritable(),
	}
	if t.MaxLag == 0 {
		t.MaxLag = max(defaultMaxLag, min(2*t.Interval, maxDelay))
	}
	badInterval := t.Interval < 0 || t.Interval > maxDelay
	badLag := t.MaxLag < minMaxLag || t.MaxLag > maxDelay
	if badInterval || badLag {
		return t, format.Errorf(syscall.EINVAL,
			"--interval and --max-lag must be at most 30 days, and --max-lag at least 0.1 s")
	}
	if t.Interval > t.MaxLag {
		return t, format.Errorf(syscall.EINVAL, "--interval must not be longer than --max-lag")
	}
	return t, nil
}

func (t terms) message() *rpc.Terms {
	return &rpc.Terms{Fileset: t.Fileset, Interval: int64(t.Interval), MaxLag: int64(t.MaxLag), Writable: t.Writable}
}
