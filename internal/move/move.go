package move

import (
	"context"
	"os"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Config is the volume that a Mover works on.
type Config struct {
	UUID       string
	RuntimeDir string
	Tree       *tree.Tree
	Log        *changelog.Log
	Journal    *journal.Journal
	Mutator    *mutate.Mutator
	// Notify tells the administrator of a file that could not go where it was sent.
	Notify func(text string)
	// OpenDir opens a directory of root's in the tree's own mount, and makes it if told to.
	OpenDir func(create bool) (*os.File, error)
	// Defining is held over each rollback, so holding it keeps them out.
	Defining sync.Locker
}

// ErrNeedsMount refuses a move to or from a watched volume.
var ErrNeedsMount = format.Errorf(syscall.EOPNOTSUPP,
	"a move must hold a volume's users off for a moment, which takes 'lfs mount'")

// Mover plays both roles for a volume.
type Mover struct {
	local      *localVolume
	originator *originator
	settler    *settler
	replicator *replicator
}

// Load decides what becomes of the moves that a crash has interrupted. It follows the
// log's recovery, and precedes any change to the tree.
func Load(cfg Config) (*Mover, error) {
	local := &localVolume{
		uuid:      cfg.UUID,
		tree:      cfg.Tree,
		log:       cfg.Log,
		mutator:   cfg.Mutator,
		journal:   cfg.Journal,
		rollbacks: cfg.Defining,
	}
	others := hostVolumes{runtimeDir: cfg.RuntimeDir}
	settler := newSettler(local, others)
	if err := settler.load(); err != nil {
		return nil, err
	}
	stage := &stagingDir{tree: cfg.Tree, open: cfg.OpenDir}
	return &Mover{
		local:      local,
		originator: &originator{local: local, others: others, settler: settler},
		settler:    settler,
		replicator: &replicator{local: local, stage: stage, notify: cfg.Notify},
	}, nil
}

// Start settles the interrupted moves. mount is nil for a watch, which can do no more than that.
func (m *Mover) Start(mount capture.SharedFiles) {
	m.local.mount = mount
	m.settler.start()
}

// Cancel leaves what is unsettled to the next start.
func (m *Mover) Cancel() { m.settler.cancel() }

// Wait follows Cancel, once no call is under way.
func (m *Mover) Wait() { m.settler.workers.Wait() }

// Problems names the files that are on their way, a sentence each.
func (m *Mover) Problems() []string {
	return append(m.replicator.stage.problems(), m.settler.problems()...)
}

// Move moves a file that is no directory, and returns the cookie of its two entries.
func (m *Mover) Move(ctx context.Context, req *rpc.MoveRequest, who format.Caller) (format.Cookie, error) {
	if m.local.mount == nil {
		return 0, ErrNeedsMount
	}
	return m.originator.move(ctx, req, who)
}

// Probe refuses a destination that cannot be had now.
func (m *Mover) Probe(req *rpc.ProbeRequest) (*rpc.ProbeReply, error) {
	if m.local.mount == nil {
		return nil, ErrNeedsMount
	}
	return m.replicator.probe(req)
}

// Stage takes a part of a file.
func (m *Mover) Stage(req *rpc.StageRequest) error {
	if m.local.mount == nil {
		return ErrNeedsMount
	}
	if err := m.replicator.stage.write(req); err != nil {
		errno := format.ErrnoOf(err)
		return format.Errorf(errno, "cannot store the file in %s: %v", format.Quote(m.local.tree.Dir), errno)
	}
	return nil
}

// Settle gives a staged file its name, or removes it. With none, that was done before.
func (m *Mover) Settle(req *rpc.SettleRequest) error { return m.replicator.settle(req) }
