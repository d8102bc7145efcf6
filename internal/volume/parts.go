package volume

import (
	"fmt"
	"log/slog"
	"os"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount/deadmount"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/move"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
	"github.com/llfeed/llfeed/internal/volume/define"
	"github.com/llfeed/llfeed/internal/volume/inspect"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// Parts are what a volume is made of, whatever its back end. Changes to filesets, feeds and undo go
// through the volume's Definitions, and not straight to these.
type Parts struct {
	ID       store.Volume
	Tree     *tree.Tree
	Store    *store.Store
	Log      *changelog.Log
	Filesets *fileset.Registry
	Feeds    *feed.Registry
	Journal  *journal.Journal
	Mutator  *mutate.Mutator
	Undo     *undo.Undo
	Cursors  *cursor.Table
	Peers    *replica.Manager
	Mover    *move.Mover
	// MaxLog is the disk space beyond which the log aborts a feed.
	MaxLog int64
}

func (p *Parts) events() define.Events { return define.Events{Tree: p.Tree, Log: p.Log} }

func (p *Parts) exposures() *capture.Exposures {
	return &capture.Exposures{Store: p.Store, Log: p.Log, Undo: p.Undo}
}

// loader fills in the Parts of a volume whose files are open. Its fields say how the last run ended.
type loader struct {
	volume *Volume
	// dead is the dead mount on the directory, or nil.
	dead *deadmount.Mount
	// handedOver is set in a restart, and openFiles are then the intents of the files that stay open.
	handedOver bool
	openFiles  []changelog.Intent
}

// load reads the state, and brings it up to date.
func (l loader) load() error {
	v := l.volume
	if err := l.loadAndRecover(); err != nil {
		return inspect.WithRepairAdvice(err, v.StatePath())
	}
	if !v.Abilities.HidesFiles { // Otherwise it may not be over, and the back end finds that out.
		if err := v.Parts.exposures().EndEarlier(); err != nil {
			return err
		}
	}
	if err := l.loadReplicas(); err != nil {
		return err
	}
	return l.loadMoves()
}

func (l loader) loadAndRecover() error {
	if err := l.openStore(); err != nil {
		return err
	}
	foreign, err := l.identify()
	if err != nil {
		return err
	}
	if err := l.openLog(); err != nil {
		return err
	}
	if err := l.loadFeeds(); err != nil {
		return err
	}
	if err := l.loadUndo(); err != nil {
		return err
	}
	if err := l.recover(foreign); err != nil {
		return err
	}
	return l.noteFiles()
}

func (l loader) openStore() error {
	db, err := store.Open(l.volume.StateFD(), false)
	if err != nil {
		return err
	}
	l.volume.Parts.Store = db
	l.volume.life.onStop(func() { db.Close() })
	return nil
}

// identify reads or makes the volume's ID, and reports whether the state was made for other files than these.
func (l loader) identify() (foreign bool, err error) {
	v := l.volume
	p := &v.Parts
	files := v.Config.layout().Files()
	p.ID, err = p.Store.Volume()
	if err != nil {
		return false, err
	}
	if p.ID.Version == 0 {
		if names, _ := llog.DirFS(v.files.state.Log).List(); len(names) > 0 {
			return false, format.Errorf(syscall.EBADMSG, "%s is missing or empty, though there is a log", store.FileName)
		}
		p.ID = store.Volume{Version: store.Version, UUID: store.NewUUID(), Root: p.Tree.Root, Dir: []byte(files)}
		return false, p.Store.SetVolume(p.ID)
	}
	foreign = p.ID.Root != p.Tree.Root
	if foreign && v.Config.State != "" && string(p.ID.Dir) != files {
		return false, format.Errorf(syscall.EINVAL, "state directory %s belongs to %s; give each volume its own",
			format.Quote(v.Config.State), format.Quote(string(p.ID.Dir)))
	}
	return foreign, nil
}

// noteFiles ties the state to files that were copied or moved. It comes last, so that a start which
// is cut short finds them foreign again.
func (l loader) noteFiles() error {
	p := &l.volume.Parts
	files := l.volume.Config.layout().Files()
	if p.ID.Root == p.Tree.Root && string(p.ID.Dir) == files {
		return nil
	}
	p.ID.Root = p.Tree.Root
	p.ID.Dir = []byte(files)
	return p.Store.SetVolume(p.ID)
}

func (l loader) openLog() (err error) {
	v := l.volume
	p := &v.Parts
	if err := inspect.RequireLog(p.Store, v.files.state.Log); err != nil {
		return err
	}
	p.MaxLog = v.Config.maxLogFor(v.StateFD())
	p.Log, err = changelog.Open(changelog.Config{
		FS:     llog.DirFS(v.files.state.Log),
		UUID:   llog.UUID(p.ID.UUID),
		Tree:   p.Tree,
		Sync:   v.Config.Sync,
		MaxLog: p.MaxLog,
		Notify: p.Store.Notify,
	})
	if err != nil {
		return err
	}
	v.life.closeOnStop(func() error { return p.Log.Close(v.life.unseen) })
	return nil
}

// loadFeeds loads the filesets too, and refuses a feed that the back end cannot serve.
func (l loader) loadFeeds() (err error) {
	v := l.volume
	p := &v.Parts
	p.Filesets, err = fileset.Load(p.Store, p.Tree, v.Config.Name)
	if err != nil {
		return err
	}
	p.Feeds, err = feed.Load(p.Store, p.Log, p.Filesets)
	if err != nil {
		return err
	}
	for _, f := range p.Feeds.List() {
		if f.Shared != "" && v.Config.Cluster != nil {
			continue // The cluster may have ended its feed, which a volume must start to hear of.
		}
		if err := v.Abilities.CheckMask(f.Policy.Mask); err != nil {
			return fmt.Errorf("feed %s: %w", format.Quote(f.Name), err)
		}
	}
	return nil
}

// loadUndo loads the journal, and all that rests on it. It precedes the log's recovery.
func (l loader) loadUndo() (err error) {
	v := l.volume
	p := &v.Parts
	p.Journal, err = journal.Load(journal.Config{
		Tree:       p.Tree,
		Log:        p.Log,
		Store:      p.Store,
		OpenDir:    func() (*os.File, error) { return l.openBesideFiles(statedir.UndoDirName, true) },
		Sync:       v.Config.Sync,
		MaxRecords: p.MaxLog / 2,
	})
	if err != nil {
		return err
	}
	p.Mutator = mutate.New(p.Log, p.Journal, p.Filesets)
	restorer := restore.New(p.Journal, p.Mutator)
	p.Cursors, err = cursor.Load(p.Journal, restorer)
	if err != nil {
		return err
	}
	p.Undo, err = undo.Load(undo.Config{Journal: p.Journal, Restorer: restorer, Filesets: p.Filesets, Peers: p.Cursors})
	if err != nil {
		return err
	}
	v.life.closeOnStop(p.Undo.Close)
	if on := p.Undo.List(); len(on) > 0 {
		if err := v.Abilities.CheckUndo(); err != nil {
			return fmt.Errorf("fileset %s: %w", format.Quote(on[0].Set.Name), err)
		}
	}
	return nil
}

func (l loader) openBesideFiles(name string, create bool) (*os.File, error) {
	return statedir.OpenBesideFiles(l.volume.Config.layout(), l.volume.Parts.Tree.FD(), name, create)
}

func (l loader) circumstances(foreign bool) changelog.Circumstances {
	v := l.volume
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Without it, every crash counts as a power failure.
	// A back end that does not cover the directory removes the dead mount before it sees changes.
	stillCovered := v.Abilities.CoversDir && l.dead != nil && l.dead.IsOf(v.Parts.ID.UUID)
	return changelog.Circumstances{
		Boot:       strings.TrimSpace(string(boot)),
		Mounts:     v.files.mountInstances(v.Config.State != ""),
		Covered:    l.handedOver || stillCovered,
		Foreign:    foreign,
		HandedOver: l.handedOver,
		OpenFiles:  l.openFiles,
	}
}

// recover settles what the last run has left open, and gives gaps for what it has missed.
func (l loader) recover(foreign bool) error {
	v := l.volume
	p := &v.Parts
	now := l.circumstances(foreign)
	p.Tree.Hints.Open(v.StateFD(), p.Log.CacheSurvived(now))
	if foreign {
		if err := p.Filesets.Rebind(); err != nil {
			return err
		}
	}
	if err := p.Log.Recover(p.Feeds.Consumers(), now); err != nil {
		return err
	}
	if err := p.Undo.Recover(); err != nil {
		return err
	}
	if v.Abilities.LogsFirst && !now.Covered {
		if err := p.Filesets.FindHeirs(); err != nil {
			slog.Error("a fileset may have lost a member that was replaced", "error", err)
		}
	}
	return nil
}

// loadReplicas follows undo's recovery.
func (l loader) loadReplicas() (err error) {
	v := l.volume
	p := &v.Parts
	p.Peers, err = replica.Load(replica.Config{
		Tree:     p.Tree,
		Log:      p.Log,
		Store:    p.Store,
		Filesets: p.Filesets,
		Journal:  p.Journal,
		Cursors:  p.Cursors,
		StateFD:  v.StateFD(),
		Listener: v.replicasListener,
		Clock:    v.Config.Clock,
		Defining: &v.defining,
		Announce: func(event format.Event, name string, set *fileset.Set) {
			p.events().Announce(event, name, set, format.UnknownCaller())
		},
	})
	if err != nil {
		return err
	}
	v.life.closeOnStop(p.Peers.Close)
	if p.Peers.Any() {
		if err := v.Abilities.CheckReplicas(); err != nil {
			return err
		}
	}
	return l.followMaster()
}

// followMaster acts on --join and --master.
func (l loader) followMaster() error {
	cfg := &l.volume.Config
	peers := l.volume.Parts.Peers
	if cfg.Join != nil {
		if cfg.Master != "" {
			cfg.Join.Address = cfg.Master
		}
		if err := peers.Join(cfg.Join); err != nil {
			return err
		}
	}
	if cfg.Master == "" {
		return nil
	}
	return peers.Redirect(cfg.Master)
}

// loadMoves follows the log's recovery.
func (l loader) loadMoves() (err error) {
	v := l.volume
	p := &v.Parts
	p.Mover, err = move.Load(move.Config{
		UUID:       p.ID.UUID.String(),
		RuntimeDir: v.Config.RuntimeDir,
		Tree:       p.Tree,
		Log:        p.Log,
		Journal:    p.Journal,
		Mutator:    p.Mutator,
		Notify:     p.Store.Notify,
		Defining:   &v.defining,
		OpenDir:    func(create bool) (*os.File, error) { return l.openBesideFiles(statedir.MovesDirName, create) },
	})
	return err
}
