// Package move renames a file from one volume to another on the same host.
//
// The source's volume is the originator, and goes through these steps:
//
//  1. It records that the move has begun, so that a crash leaves no copy behind.
//  2. It has the other volume, the replicator, stage a durable copy that users cannot see.
//  3. With its users held off, it checks that the file is unchanged, records its decision,
//     and removes the name durably. That is the moment of the move.
//  4. It tells the replicator until that has committed the new name, and cancels its record.
//
// After a crash the move goes on if it was decided and the name is gone, and is otherwise
// called off. So the file is never on both sides, and on one once both servers run.
package move

import (
	"context"
	"fmt"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// A record is a rename with one of these events. Its Subject is the replicator's UUID,
// its Reason that volume's name, and its Parent the directory there.
const (
	begun   format.Event = "move_begun"
	decided format.Event = "move_decided"
)

// mayReplace is the flag of a record whose destination may be taken.
const mayReplace = format.FlagReplaced

// Config is the volume that a Mover works on.
type Config struct {
	UUID       string
	RuntimeDir string
	Tree       *tree.Tree
	Log        *changelog.Log
	Filesets   *fileset.Registry
	Undo       *undo.Undo
	Notify     func(text string)
	// OpenDir opens a directory of root's in the tree's own mount, and makes it if told to.
	OpenDir func(create bool) (*os.File, error)
	// Defining is held over each rollback.
	Defining *sync.Mutex
}

// Mover plays both roles for a volume.
type Mover struct {
	cfg   Config
	mount *mount.FS

	mu   sync.Mutex
	owed map[format.Cookie]*debt
	// calledOff are the latest such moves. The word may overtake the call that stages the file.
	calledOff []format.Cookie

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Load decides what becomes of the moves that a crash has interrupted. It follows the
// log's recovery, and precedes any change to the tree.
func Load(cfg Config) (*Mover, error) {
	m := &Mover{cfg: cfg, owed: map[format.Cookie]*debt{}}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	for _, record := range cfg.Log.Originated() {
		if record.Event == decided && cfg.Tree.Holds(sourceOf(&record.Entry), record.FID) {
			record.Event = begun
			if err := cfg.Log.Originate(&record); err != nil {
				return nil, err
			}
		} else if record.Event == decided {
			if err := cfg.Tree.SyncDirs([]format.FID{record.OldParent}); err != nil {
				return nil, err
			}
		}
		m.owed[record.Cookie] = &debt{Obligation: record}
	}
	return m, nil
}

func sourceOf(e *format.Entry) tree.Link {
	return tree.Link{Parent: e.OldParent, Name: tree.Base(e.OldPath)}
}

// Start settles those moves. mount is nil for a watch, which can do no more than that.
func (m *Mover) Start(mount *mount.FS) {
	m.mount = mount
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, d := range m.owed {
		m.workers.Go(func() { m.keepTelling(d) })
	}
}

// Cancel leaves what is unsettled to the next start.
func (m *Mover) Cancel() { m.cancel() }

// Wait follows Cancel, once no call is under way.
func (m *Mover) Wait() { m.workers.Wait() }

// ErrNeedsMount refuses a move to or from a watched volume.
var ErrNeedsMount = format.Errorf(syscall.EOPNOTSUPP, "a move must hold a volume's users off for a moment, which takes 'lfs mount'")

// alone runs change while no user and no rollback can touch the tree.
func (m *Mover) alone(change func(undo.Mount) error) error {
	m.cfg.Defining.Lock()
	defer m.cfg.Defining.Unlock()
	return m.mount.BehindCurtain(func(mount undo.Mount) error {
		m.cfg.Log.PauseOperations()
		defer m.cfg.Log.ResumeOperations()
		return change(mount)
	})
}

// cross changes a name between its undo and intent, and its entry. It needs alone.
func (m *Mover) cross(x *changelog.Crossing, name undo.Name, act func() error) error {
	log := m.cfg.Log
	op, err := m.cfg.Undo.BeforeNamesOf(undo.Origin{Caller: x.Caller, Cookie: x.Cookie}, name)
	if err != nil {
		return err
	}
	if err = log.IntendCrossing(x); err == nil {
		err = act()
	}
	if op.Done(err == nil); err != nil {
		_ = log.DropCrossing(x) // The first error says more.
		return err
	}
	_ = log.RecordCrossing(llog.NeedVital, x) // The change stands, and the commit that follows tells.
	return nil
}

// commit makes a directory's names durable, with their entries.
func (m *Mover) commit(dir format.FID) error {
	if err := m.cfg.Tree.SyncDirs([]format.FID{dir}); err != nil {
		return err
	}
	return m.cfg.Log.Commit()
}

// mayName refuses a name of a replica or a lent fileset, or one that flags protect.
func (m *Mover) mayName(place tree.Place, f *tree.File) error {
	var fid format.FID
	if f != nil {
		fid = f.FID
	}
	err := m.mount.Peers.MayName(place, fid)
	for _, flagged := range []format.FID{fid, place.Parent()} {
		_ = m.cfg.Tree.With(flagged, func(fd int) error { // There may be no file.
			var st unix.Statx_t
			if unix.Statx(fd, "", unix.AT_EMPTY_PATH, 0, &st) == nil && st.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0 {
				err = syscall.EPERM
			}
			return nil
		})
	}
	if err != nil {
		return fmt.Errorf("%s: %w", format.Quote(place.Path), err)
	}
	return nil
}
