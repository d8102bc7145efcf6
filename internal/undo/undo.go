package undo

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Peers is what undo must know of the other volumes, whose cursors rest on the same journal.
type Peers interface {
	// NoteDowntime stages what they may have missed while no server ran.
	NoteDowntime(past changelog.Past)
	// RecoverBatch deals with a batch that a crash has interrupted.
	RecoverBatch(past changelog.Past) error
	// HalfApplied reports whether a batch has begun to change the tree, and so needs its images.
	HalfApplied() bool
	// Trim lets go of the records of those who have fallen too far behind.
	Trim() error
}

// Config says what undo works on.
type Config struct {
	Journal  *journal.Journal
	Restorer *restore.Restorer
	Filesets *fileset.Registry
	Peers    Peers
}

// Undo is a volume's undo. It is safe for concurrent use.
type Undo struct {
	journal  *journal.Journal
	restorer *restore.Restorer
	filesets *fileset.Registry
	peers    Peers
	ledger   *ledger
	trimmer  *trimmer

	stopTrimming context.CancelFunc
	trimming     sync.WaitGroup
}

// Load reads undo's state. It must precede the log's recovery, and Recover must follow that.
func Load(cfg Config) (*Undo, error) {
	l, err := loadLedger(cfg.Journal, cfg.Filesets)
	if err != nil {
		return nil, err
	}
	cfg.Journal.SetPolicy(l)
	return &Undo{
		journal:      cfg.Journal,
		restorer:     cfg.Restorer,
		filesets:     cfg.Filesets,
		peers:        cfg.Peers,
		ledger:       l,
		trimmer:      &trimmer{journal: cfg.Journal, ledger: l, peers: cfg.Peers},
		stopTrimming: func() {},
	}, nil
}

// Start begins to enforce the limits, once the mount sees every change.
func (u *Undo) Start() {
	u.journal.Resume()
	if err := u.journal.State.Commit(); err != nil {
		// It stays staged for the next commit.
		slog.Error("cannot store undo's state", "error", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	u.stopTrimming = cancel
	u.trimming.Go(func() { u.trimmer.run(ctx) })
	u.journal.Activity.WakeTrimmer()
}

// Stop ends the background work. Operations still get their images.
func (u *Undo) Stop() {
	u.stopTrimming()
	u.trimming.Wait()
}

// Close makes all that is saved durable, and closes the journal. No operation may follow.
func (u *Undo) Close() error {
	u.Stop()
	if !u.journal.Dir.IsOpen() {
		return nil
	}
	closed := format.Now()
	err := u.journal.Segments.Sync()
	u.ledger.change(func(s *state) { s.Closed = closed })
	return errors.Join(err, u.journal.Close())
}

// Has reports whether a fileset has undo.
func (u *Undo) Has(set *fileset.Set) bool { return u.journal.Coverage().Has(set) }

// Status describes the undo of one fileset.
type Status struct {
	Set    *fileset.Set
	Limits journal.Limits
	// Horizon is as far back as a rollback can go.
	Horizon journal.Boundary
	Bytes   int64
}

// List describes the filesets that have undo, in the order of their names.
func (u *Undo) List() []Status {
	var list []Status
	u.ledger.look(func(s *state, segments journal.SegmentList) {
		for _, c := range s.Covers {
			if !c.isPending() {
				set := u.filesets.ByID(c.Set)
				list = append(list, Status{Set: set, Limits: c.Limits, Horizon: c.Horizon, Bytes: segments.BytesOf(c.Set)})
			}
		}
	})
	slices.SortFunc(list, func(a, b Status) int { return cmp.Compare(a.Set.Name, b.Set.Name) })
	return list
}

// Trim drops what is beyond a fileset's limits, and the oldest undo while space is short.
func (u *Undo) Trim() error { return u.trimmer.trim() }
