package cluster

import (
	"context"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// Volume is what a Member changes and tells of.
type Volume interface {
	MakeFileset(name string) error
	// DestroyFileset gives EBUSY if the fileset is in use.
	DestroyFileset(name string) error
	// MakeFeed makes a feed that only root may read.
	MakeFeed(*feed.Request) error
	DestroyFeed(*feed.Feed) error
	// Describe returns the volume's status. It may call the Member's Problems.
	Describe() *rpc.ServerReport
}

// Config is the volume that joins, and the cluster.
type Config struct {
	Broker   *broker.Options
	UUID     string
	Volume   Volume
	Store    *store.Store
	Log      *changelog.Log
	Filesets *fileset.Registry
	Feeds    *feed.Registry
}

// Member is a volume's part in a cluster.
type Member struct {
	broker *broker.Options
	uuid   string

	// bucket is nil while the broker cannot be reached, and unreachable then says why.
	bucket      atomic.Pointer[bucket]
	unreachable atomic.Pointer[error]

	// mu guards catalog and the reports to the bucket. It is held over each change, across calls
	// to the broker and commits of the store.
	mu       lockorder.Mutex[lockorder.Cluster]
	catalog  *catalog
	reporter *reporter

	woken  chan struct{} // says that the volume's own filesets or feeds may have changed
	cancel context.CancelFunc
	done   chan struct{}
}

// Join returns once the volume has the cluster's definitions, or has failed to get them. It
// keeps trying then.
func Join(cfg Config) (*Member, error) {
	catalog, err := loadCatalog(cfg)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	m := &Member{
		broker:   cfg.Broker,
		uuid:     cfg.UUID,
		catalog:  catalog,
		reporter: &reporter{key: serverKey + cfg.UUID, describe: cfg.Volume.Describe},
		woken:    make(chan struct{}, 1),
		cancel:   cancel,
		done:     make(chan struct{}),
	}
	tried := make(chan struct{})
	go m.keepFollowing(ctx, sync.OnceFunc(func() { close(tried) }))
	select {
	case <-tried:
	case <-time.After(broker.Timeout):
		silence := format.Errorf(syscall.ENOTCONN, "broker %v: no answer in time", cfg.Broker)
		m.unreachable.CompareAndSwap(nil, &silence)
	}
	return m, nil
}

// Leave tells the cluster that the volume has stopped. It stays listed.
func (m *Member) Leave() {
	m.cancel()
	<-m.done
}

// Problems says what needs an administrator's attention, a sentence each. It takes no lock.
func (m *Member) Problems() []string {
	var problems []string
	if why := m.unreachable.Load(); why != nil {
		problems = append(problems, (*why).Error()+"; recording goes on, but shared definitions cannot change")
	}
	if other := m.reporter.recentDuplicate(); other != "" {
		problems = append(problems,
			other+" is a copy of this one, and the cluster cannot tell them apart; give one a new state")
	}
	if found := m.catalog.problems.Load(); found != nil {
		problems = append(problems, *found...)
	}
	return problems
}

// wake has the volume compared with the bucket again, and its status reported.
func (m *Member) wake() {
	select {
	case m.woken <- struct{}{}:
	default:
	}
}

// connectedBucket gives ENOTCONN while the broker cannot be reached.
func (m *Member) connectedBucket() (*bucket, error) {
	if b := m.bucket.Load(); b != nil {
		return b, nil
	}
	if why := m.unreachable.Load(); why != nil {
		return nil, format.Errorf(syscall.ENOTCONN, "that needs the cluster: %s", (*why).Error())
	}
	return nil, format.Errorf(syscall.ENOTCONN, "that needs the cluster: broker %v cannot be reached", m.broker)
}
