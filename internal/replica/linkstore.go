package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// linkStore makes links from what is stored of them, and stores and forgets that. Once the
// Manager has started, its methods need registry.changing.
type linkStore struct {
	ctx      context.Context // the server's
	store    *store.Store
	stateFD  int
	tree     *tree.Tree
	filesets *fileset.Registry
	cursors  *cursor.Table
	clock    Clock

	// These are nil until they are needed, so that a volume with no links has neither.
	identity *identity.Identity
	pairs    *store.Pairs
}

// load returns the stored links. It forgets those of which a repair has lost a part.
func (s *linkStore) load() ([]*link, error) {
	stored, err := records.All(s.store)
	if err != nil {
		return nil, err
	}
	var links []*link
	for _, r := range stored {
		if s.filesets.ByID(r.Set) == nil {
			s.store.Notify("replica " + format.Quote(r.Name) + " was removed, as its fileset is gone")
			if err := s.forget(r.ID); err != nil {
				return nil, err
			}
			continue
		}
		l, err := s.open(r)
		if err != nil {
			return nil, err
		}
		links = append(links, l)
	}
	for _, id := range s.cursors.Peers() {
		if slices.ContainsFunc(links, func(l *link) bool { return l.id == id }) {
			continue
		}
		if err := s.forget(id); err != nil {
			return nil, err
		}
	}
	return links, nil
}

// create stores a record, which gets a new ID unless it has one, and returns its link.
func (s *linkStore) create(r record) (*link, error) {
	isNew := r.ID == 0
	err := s.store.Update(func(tx store.Tx) error {
		if isNew {
			id, err := records.NextID(tx)
			if err != nil {
				return err
			}
			r.ID = journal.PeerID(id)
		}
		return r.put(tx)
	})
	if err != nil {
		return nil, err
	}
	return s.open(r)
}

func (s *linkStore) open(r record) (*link, error) {
	if err := s.loadIdentity(); err != nil {
		return nil, err
	}
	ids := &wire.IDs{Root: s.tree.Root, Side: wire.Master, Peer: uint32(r.ID)}
	if r.ToMaster {
		ids.Side = wire.Replica
	}
	if r.ToMaster || r.Terms.Writable { // Only then can files come from the other side.
		if err := s.openPairs(); err != nil {
			return nil, err
		}
		ids.Pairs = s.pairs
	}
	ctx, end := context.WithCancelCause(s.ctx)
	return &link{
		id:        r.ID,
		name:      r.Name,
		toMaster:  r.ToMaster,
		terms:     r.Terms,
		members:   &members{ctx: ctx, tree: s.tree, set: s.filesets.ByID(r.Set)},
		ids:       ids,
		state:     newMonitor(s.store, s.clock, r),
		backlog:   &backlog{cursors: s.cursors, tree: s.tree, peer: r.ID},
		serverCtx: s.ctx,
		ctx:       ctx,
		end:       end,
	}, nil
}

// forget removes all that is stored of a link. The record goes last, so that a failure leaves a
// link that can be removed again.
func (s *linkStore) forget(id journal.PeerID) error {
	err := errors.Join(
		s.cursors.Unfollow(id),
		s.cursors.SetReceipt(id, func(r *cursor.Receipt) { *r = cursor.Receipt{} }),
		s.cursors.DiscardStage(id),
	)
	if s.pairs != nil {
		err = errors.Join(err, s.pairs.Drop(uint32(id)))
	}
	if err != nil {
		return err
	}
	return s.store.Update(func(tx store.Tx) error { return records.Delete(tx, store.Key(uint32(id))) })
}

func (s *linkStore) loadIdentity() (err error) {
	if s.identity == nil {
		s.identity, err = identity.Load(s.store)
	}
	return err
}

func (s *linkStore) openPairs() (err error) {
	if s.pairs == nil {
		s.pairs, err = store.OpenPairs(s.stateFD)
	}
	return err
}

func (s *linkStore) close() error {
	if s.pairs == nil {
		return nil
	}
	return s.pairs.Close()
}
