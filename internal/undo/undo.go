// Package undo keeps what operations destroy, and rolls a tree back.
//
// Before each operation it records images: which file had a name, and what a file's
// attributes and bytes were. An image is true whether or not the operation then
// happens, so no crash leaves one in doubt. The state at the end of an epoch is the
// present one, overlaid with the earliest later image of each name, file and byte.
//
// A rollback changes the tree into that state by ordinary, recorded operations. Their
// images come later, so working the state out again gives the same answer: a rollback
// that was interrupted just starts again, and one that is complete can be rolled back.
//
// Replicas rest on the same images. Those between two boundaries are the Changes, later
// ones give a View of the tree at the second, and a Batch is applied as a rollback is.
package undo

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Config says what undo works on.
type Config struct {
	Tree     *tree.Tree
	Log      *changelog.Log
	Store    *store.Store
	Filesets *fileset.Registry
	// OpenDir opens, and makes if need be, a directory of root's in the tree's own mount.
	OpenDir func() (*os.File, error)
	// Sync makes what is saved durable before its operation.
	Sync bool
	// MaxRecords is how much of the log the records may take, in bytes.
	MaxRecords int64
}

// Boundary is a point that a rollback can go back to: the end of an epoch.
type Boundary struct {
	Epoch format.Epoch `json:"epoch"`
	Time  format.Time  `json:"time"`
}

// Limits bound what is kept for a fileset. 0 is no limit.
type Limits struct {
	Keep    time.Duration `json:"keep"`
	MaxSize int64         `json:"max_size"`
}

// cover is a fileset that has undo.
type cover struct {
	Set     fileset.ID `json:"set"`
	Limits  Limits     `json:"limits"`
	Horizon Boundary   `json:"horizon"` // as far back as it can go
	Why     string     `json:"why"`     // what set the horizon
	// Extra is what the last rollback has added. It is allowed beyond MaxSize until the
	// horizon passes ExtraAfter, so that the rollback can be undone.
	Extra      int64        `json:"extra,omitempty"`
	ExtraAfter format.Epoch `json:"extra_after,omitempty"`
}

// state is what is stored, as one value.
type state struct {
	Covers      []*cover   `json:"covers"`
	Segments    []*segment `json:"segments"` // oldest first
	LastSegment segmentID  `json:"last_segment"`
	Windows     []window   `json:"windows,omitempty"`
	// Unsynced is set while changes may be on the disk without their images.
	Unsynced bool `json:"unsynced,omitempty"`
	// Closed is when the last clean stop had seen its last operation.
	Closed format.Time `json:"closed,omitempty"`
	// Rolling is a rollback that has begun.
	Rolling *rolling `json:"rolling,omitempty"`

	Followers map[PeerID]*follower `json:"followers,omitempty"`
	Gaps      []gap                `json:"gaps,omitempty"`
	Receipts  map[PeerID]Receipt   `json:"receipts,omitempty"`
	Applying  *applying            `json:"applying,omitempty"`
}

const states store.Table[state] = "undo"

// Undo is a volume's undo. It is safe for concurrent use.
type Undo struct {
	cfg        Config
	mountFlags int64 // of the tree, from statfs

	dir     *os.File
	sets    atomic.Pointer[[]*fileset.Set] // those of the covers
	listed  atomic.Pointer[[]segmentID]    // those of the segments
	drops   atomic.Uint64                  // see Drops
	fence   atomic.Pointer[fence]
	active  atomic.Int64 // when the last operation began
	seen    sync.Once    // ends the window in which no server ran
	journal journal
	viewed  atomic.Bool // there are views
	torn    atomic.Bool

	rolling sync.Mutex   // held over a rollback and whatever would take its records away
	using   sync.RWMutex // shared from an operation's images to its end; exclusive to drop a segment

	mu sync.Mutex
	state
	current *segment // open for more, or nil
	views   []*View

	wake    chan struct{}
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Load reads undo's state. It must precede the log's recovery, and Recover follow it.
func Load(cfg Config) (*Undo, error) {
	u := &Undo{cfg: cfg, wake: make(chan struct{}, 1), cancel: func() {}}
	var fs unix.Statfs_t
	if err := unix.Fstatfs(cfg.Tree.FD(), &fs); err != nil {
		return nil, err
	}
	u.mountFlags = fs.Flags
	stored, err := states.All(cfg.Store)
	if len(stored) > 0 {
		u.state = stored[0]
	}
	if err == nil && (u.LastSegment > 0 || len(u.Covers)+len(u.Followers)+len(u.Receipts) > 0 || u.Applying != nil) {
		err = u.openDir()
	}
	if err != nil {
		return nil, err
	}
	if u.Followers == nil {
		u.Followers = map[PeerID]*follower{}
	}
	if u.Receipts == nil {
		u.Receipts = map[PeerID]Receipt{}
	}
	u.journal.cookie.Store(rand.Uint64N(1 << 62))
	u.Covers = slices.DeleteFunc(u.Covers, func(c *cover) bool { return cfg.Filesets.ByID(c.Set) == nil })
	u.publish()
	cfg.Tree.Parked = func(fid format.FID) bool { return u.parkedIn(fid) != 0 }
	return u, nil
}

// Start begins to enforce the limits, once the mount sees every change.
func (u *Undo) Start() {
	u.seen.Do(u.closeWindow)
	ctx, cancel := context.WithCancel(context.Background())
	u.cancel = cancel
	u.workers.Go(func() { u.tend(ctx) })
	u.stir()
}

// Stop ends the background work. Operations still get their images.
func (u *Undo) Stop() {
	u.cancel()
	u.workers.Wait()
}

// Close makes all that is saved durable. No operation may follow.
func (u *Undo) Close() error {
	u.Stop()
	if u.dir == nil {
		return nil
	}
	defer u.dir.Close()
	closed := format.Now()
	err := u.settle()
	u.mu.Lock()
	defer u.mu.Unlock()
	u.Closed = closed
	for _, s := range u.Segments {
		s.close()
	}
	u.listed.Store(&[]segmentID{})
	return errors.Join(err, u.saveOrDefer())
}

// Active reports whether operations need images. It changes only while the log's Gate
// is held exclusively.
func (u *Undo) Active() bool { return u.Covering() || u.Journaling() }

// Covering reports whether any fileset has undo.
func (u *Undo) Covering() bool { return len(*u.sets.Load()) > 0 }

// Has reports whether a fileset has undo.
func (u *Undo) Has(set *fileset.Set) bool { return slices.Contains(*u.sets.Load(), set) }

// covering returns the filesets that hold a file in any of these places.
func (u *Undo) covering(fid format.FID, places ...tree.Place) (ids []fileset.ID) {
	for _, set := range *u.sets.Load() {
		if slices.ContainsFunc(places, func(p tree.Place) bool { return set.Contains(fid, p.Above) }) {
			ids = append(ids, set.ID)
		}
	}
	return ids
}

// The methods below need mu.

func (u *Undo) openDir() (err error) {
	if u.dir == nil {
		u.dir, err = u.cfg.OpenDir()
	}
	return err
}

// save stores the state, and then lets it take effect.
func (u *Undo) save() error {
	if err := u.cfg.Store.Update(func(tx store.Tx) error { return states.Put(tx, store.Key(0), u.state) }); err != nil {
		return err
	}
	u.publish()
	return nil
}

func (u *Undo) publish() {
	sets, ids, first := []*fileset.Set{}, []segmentID{}, changelog.NoImages
	for _, c := range u.Covers {
		sets = append(sets, u.cfg.Filesets.ByID(c.Set))
	}
	for _, s := range slices.Backward(u.Segments) {
		ids, first = append(ids, s.ID), s.First
	}
	for _, f := range u.Followers {
		first = min(first, f.Keep)
	}
	for _, v := range u.views {
		first = min(first, v.At.Cookie)
	}
	if u.Applying != nil {
		first = min(first, u.Applying.Before.Cookie)
	}
	u.journal.on.Store(len(u.Followers) > 0)
	u.viewed.Store(len(u.views) > 0)
	u.sets.Store(&sets)
	u.listed.Store(&ids)
	u.cfg.Log.KeepImages(first)
}

func (u *Undo) coverOf(id fileset.ID) *cover {
	if i := slices.IndexFunc(u.Covers, func(c *cover) bool { return c.Set == id }); i >= 0 {
		return u.Covers[i]
	}
	return nil
}

// boundary ends the open epoch.
func (u *Undo) boundary() Boundary { return Boundary{u.cfg.Log.EndEpoch(), format.Now()} }

// Status describes the undo of one fileset.
type Status struct {
	Set     *fileset.Set
	Limits  Limits
	Horizon Boundary
	Bytes   int64
}

// List describes the filesets that have undo.
func (u *Undo) List() []Status {
	u.mu.Lock()
	defer u.mu.Unlock()
	byName := map[string]Status{}
	for _, c := range u.Covers {
		set := u.cfg.Filesets.ByID(c.Set)
		byName[set.Name] = Status{set, c.Limits, c.Horizon, u.bytesOf(c.Set)}
	}
	var list []Status
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		list = append(list, byName[name])
	}
	return list
}
