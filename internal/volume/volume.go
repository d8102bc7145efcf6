// Package volume assembles a volume from its parts, and serves its control socket.
package volume

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/cluster"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/feedfs"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/move"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// capture is a mount or a watch.
type capture interface {
	changelog.Capture
	// Barrier waits for what is queued, and unlike Flush makes no entry early.
	Barrier()
	// Redefined follows each change to filesets or feeds.
	Redefined() error
	// Detach gives the directory back, or fails with EBUSY.
	Detach(force bool) error
	// Suspend ends the capture with nothing missed, and adds what a successor needs to state.
	Suspend(state *handover.State) error
	// Close records what is left, and ends the capture.
	Close()
}

// Volume is a directory that is being served.
type Volume struct {
	cfg     Config
	id      store.Volume
	started time.Time
	maxLog  int64
	// run is when the volume was started. Unlike started, it stays through restarts.
	run            int64
	restarts       uint32
	restartFailure string      // why the last restart has left the old program running
	predecessor    Predecessor // nil unless this program has taken over from another
	// Notes are what the user should know about this start.
	Notes []string
	// backingGiven says that --backing was given, if only to name the directory itself.
	backingGiven bool
	mountPoint   mountPoint

	backing   *mounts.Backing
	state     *state
	home      *home
	store     *store.Store
	tree      *tree.Tree
	closeTree func()
	filesets  *fileset.Registry
	log       *changelog.Log
	feeds     *feed.Registry
	undo      *undo.Undo
	peers     *replica.Manager
	mover     *move.Mover
	member    atomic.Pointer[cluster.Member] // nil outside a cluster
	listener  net.Listener                   // for replicas, or nil
	feedFiles *feedfs.Server                 // nil without /dev/fuse
	feedDir   string                         // where users find those
	capture   capture
	control   *control
	ready     atomic.Bool // capture is set

	defining sync.Mutex // held over each change to filesets or feeds
	using    sync.RWMutex

	stopping      sync.Mutex
	cleanups      []func()
	beforeRelease func()
	unseen        format.Time // when the capture ceased to see changes
	stopped       bool
	failure       error
	suspended     *handover.State // set if it has stopped for a restart
	done          chan struct{}
}

// Start serves a directory, and returns once that is ready.
func Start(cfg Config) (*Volume, error) {
	if err := needRoot("'lfs " + string(cfg.Mode) + "'"); err != nil {
		return nil, err
	}
	if err := kernel.CheckEnvironment(); err != nil {
		return nil, err
	}
	backingGiven := cfg.Backing != ""
	if err := cfg.resolveForServing(); err != nil {
		return nil, err
	}
	if err := os.Chdir("/"); err != nil { // A server must not use what it serves.
		return nil, err
	}
	v := &Volume{cfg: cfg, backingGiven: backingGiven, started: time.Now(), done: make(chan struct{})}
	v.run = v.started.UnixNano()
	v.stopping.Lock()
	defer v.stopping.Unlock()
	if err := v.start(); err != nil {
		v.stopped = true
		v.cleanUp()
		return nil, err
	}
	return v, nil
}

func (v *Volume) onStop(cleanup func()) { v.cleanups = append(v.cleanups, cleanup) }

func (v *Volume) cleanUp() {
	for _, cleanup := range slices.Backward(v.cleanups) {
		cleanup()
	}
}

func (v *Volume) start() error {
	found, top, err := mounts.Inspect(v.cfg.Dir)
	if err != nil {
		return err
	}
	if found == mounts.Alive {
		return format.Errorf(syscall.EBUSY, "%s is already mounted, as volume %s", format.Quote(v.cfg.Dir), format.Quote(volumeOfSource(top.Source)))
	}
	if err := v.prepareReplicas(); err != nil {
		return err
	}
	attach, err := v.prepareCapture(found)
	if err != nil {
		return err
	}
	var deadMount string
	if found == mounts.Dead {
		deadMount = top.Source
	}
	if err := v.openFiles(deadMount); err != nil {
		return err
	}
	if v.cfg.Mode != ModeMount {
		deadMount = ""
	}
	if err := v.load(changelog.Circumstances{}, deadMount); err != nil {
		return err
	}
	v.rememberState() // Later, the index could be behind the volume's own mount.
	if err := v.mountFeedFiles(); err != nil {
		return err
	}
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	if v.capture, err = attach(); err != nil {
		return err
	}
	if found == mounts.Dead {
		v.noteLostMounts(table.Below(v.cfg.Dir))
	}
	v.ready.Store(true)
	v.startWork()
	if err := v.joinCluster(); err != nil {
		return errors.Join(err, v.capture.Detach(true))
	}
	listener, err := v.home.listen(v.cfg.Dir)
	if err != nil {
		return errors.Join(err, v.capture.Detach(true))
	}
	removeDeadHomes(v.cfg.RuntimeDir, v.cfg.Dir, v.home.Home)
	v.control = serveControl(v, listener)
	return nil
}

// load reads the state, and brings it up to date. now has what the caller knows of the last
// run, and deadMount is the source of the dead mount on the directory, if there is one.
func (v *Volume) load(now changelog.Circumstances, deadMount string) error {
	if err := v.openLog(now, deadMount); err != nil {
		return withRepairAdvice(err, &v.cfg)
	}
	if err := v.endEarlierExposure(); err != nil {
		return err
	}
	if err := v.loadReplicas(); err != nil {
		return err
	}
	return v.loadMoves()
}

// startWork starts all that runs in the background, once the capture sees every change.
func (v *Volume) startWork() {
	v.log.Start(v.capture)
	v.undo.Start()
	v.feeds.Start(v.destroyTimedOut)
	v.onStop(func() {
		v.feeds.Stop()
		v.log.Stop()
		v.mover.Cancel()
		v.using.Lock() // Calls that are under way finish, and no more start.
		v.mover.Wait()
		v.capture.Close()
	})
	if m, _ := v.mounted(); m != nil {
		v.peers.Start(m.FS)
		v.onStop(v.peers.Stop)
		v.mover.Start(m.FS)
	} else {
		v.mover.Start(nil)
	}
}

// prepareCapture fails early if the mode cannot work here. It returns the function
// that begins capturing, for when the log is ready.
func (v *Volume) prepareCapture(found mounts.State) (func() (capture, error), error) {
	if v.cfg.Mode == ModeWatch {
		return v.prepareWatch(found)
	}
	return v.prepareMount(found)
}

// openFiles opens the directory, the state and the home, and keeps other servers out of them.
func (v *Volume) openFiles(deadMount string) (err error) {
	if v.backing, err = mounts.OpenBacking(v.cfg.files()); err != nil {
		return err
	}
	if err := v.openTree(); err != nil {
		return err
	}
	if err := v.checkNotServed(); err != nil {
		return err
	}
	if v.home, err = claimHome(v.cfg.RuntimeDir, v.cfg.Name); err != nil {
		return err
	}
	v.onStop(v.releaseHome)
	if err := v.checkFiles(deadMount); err != nil {
		return err
	}
	if v.state, err = openState(&v.cfg, v.tree.FD(), true); err != nil {
		return err
	}
	v.onStop(v.releaseState)
	return nil
}

// openTree follows the opening of the backing directory.
func (v *Volume) openTree() (err error) {
	v.onStop(v.backing.Close)
	if v.tree, err = tree.New(v.backing.Fd, v.cfg.Dir); err != nil {
		return err
	}
	v.closeTree = sync.OnceFunc(func() { v.tree.Close() })
	v.onStop(v.closeTree)
	return nil
}

func (v *Volume) releaseHome() {
	// After a failed start, a dead server's announcement is still of use.
	if _, err := v.home.Dir(); err == nil && v.control == nil {
		v.home.dir.Close()
	} else {
		v.home.remove()
	}
}

func (v *Volume) releaseState() {
	v.closeTree() // The tree's hints are part of the state.
	if v.beforeRelease != nil {
		v.beforeRelease()
	}
	v.state.close()
}

// openLog loads the definitions and recovers. Its arguments are those of load.
func (v *Volume) openLog(now changelog.Circumstances, deadMount string) (err error) {
	if v.store, err = store.Open(v.state.fd, false); err != nil {
		return err
	}
	v.onStop(func() { v.store.Close() })
	foreign, err := v.identify()
	if err != nil {
		return err
	}
	if err := v.requireLog(); err != nil {
		return err
	}
	v.maxLog = v.cfg.maxLogFor(v.state.fd)
	v.log, err = changelog.Open(changelog.Config{
		FS: llog.DirFS(v.state.log), UUID: llog.UUID(v.id.UUID), Tree: v.tree,
		Sync: v.cfg.Sync, MaxLog: v.maxLog, Notify: v.store.Notify,
	})
	if err != nil {
		return err
	}
	v.onStop(func() { v.failure = errors.Join(v.failure, v.log.Close(v.unseen)) })
	if v.filesets, err = fileset.Load(v.store, v.tree, v.cfg.Name); err != nil {
		return err
	}
	if v.feeds, err = feed.Load(v.store, v.log, v.filesets); err != nil {
		return err
	}
	for _, f := range v.feeds.List() {
		// The cluster may have ended its feed, which a volume must start to hear of.
		if err := v.checkMask(f.Policy.Mask); err != nil && (f.Shared == "" || v.cfg.Cluster == nil) {
			return fmt.Errorf("feed %s: %w", format.Quote(f.Name), err)
		}
	}
	if err := v.loadUndo(); err != nil {
		return err
	}
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Without it, every crash counts as a power failure.
	now.Boot, now.Mounts, now.Foreign = strings.TrimSpace(string(boot)), mountsOf(&v.cfg, v.backing, v.state), foreign
	now.Covered = now.HandedOver || strings.HasSuffix(deadMount, sourceSuffix(v.id.UUID))
	v.tree.Hints.Open(v.state.fd, v.log.CacheSurvived(now))
	if foreign {
		if err := v.filesets.Rebind(); err != nil {
			return err
		}
	}
	if err := v.log.Recover(v.feeds.Consumers(), now); err != nil {
		return err
	}
	if err := v.undo.Recover(); err != nil {
		return err
	}
	if v.cfg.Mode == ModeMount && !now.Covered { // A watch looks whenever it has been blind.
		if err := v.filesets.FindHeirs(); err != nil {
			slog.Error("a fileset may have lost a member that was replaced", "error", err)
		}
	}
	if v.id.Root == v.tree.Root && string(v.id.Dir) == v.cfg.files() {
		return nil
	}
	v.id.Root, v.id.Dir = v.tree.Root, []byte(v.cfg.files())
	return v.store.SetVolume(v.id)
}

// identify reports whether the state was made for other files than these.
func (v *Volume) identify() (foreign bool, err error) {
	if v.id, err = v.store.Volume(); err != nil {
		return false, err
	}
	if v.id.Version == 0 {
		if names, _ := llog.DirFS(v.state.log).List(); len(names) > 0 {
			return false, format.Errorf(syscall.EBADMSG, "%s is missing or empty, though there is a log", store.FileName)
		}
		v.id = store.Volume{Version: store.Version, UUID: store.NewUUID(), Root: v.tree.Root, Dir: []byte(v.cfg.files())}
		return false, v.store.SetVolume(v.id)
	}
	foreign = v.id.Root != v.tree.Root
	if foreign && v.cfg.State != "" && string(v.id.Dir) != v.cfg.files() {
		return false, format.Errorf(syscall.EINVAL, "state directory %s belongs to %s; give each volume its own",
			format.Quote(v.cfg.State), format.Quote(string(v.id.Dir)))
	}
	return foreign, nil
}

func withRepairAdvice(err error, cfg *Config) error {
	if errors.Is(err, syscall.EBADMSG) {
		return fmt.Errorf("%s: %w; see 'lfs check'", format.Quote(cfg.statePath()), err)
	}
	return err
}

// checkMask refuses events that this volume cannot see.
func (v *Volume) checkMask(mask format.Mask) error {
	if mask&format.MaskErr != 0 && !v.cfg.Audit {
		return format.Errorf(syscall.EOPNOTSUPP, "FF_ERR needs a volume that is started with 'lfs mount --audit-refusals'")
	}
	return nil
}

// StateFD returns a descriptor of the state directory, valid until the volume stops.
func (v *Volume) StateFD() int { return v.state.fd }

// BeforeRelease sets a function that runs as the volume stops, last before its
// state is closed.
func (v *Volume) BeforeRelease(f func()) {
	v.stopping.Lock()
	defer v.stopping.Unlock()
	v.beforeRelease = f
}

// Stop gives the directory back and closes the log. Without force it fails with
// EBUSY, and changes nothing, if the mount is in use.
func (v *Volume) Stop(force bool) error { return v.stop(force, format.Now()) }

func (v *Volume) stop(force bool, unseen format.Time) error {
	v.stopping.Lock()
	defer v.stopping.Unlock()
	if v.stopped {
		return v.failure
	}
	if err := v.capture.Detach(force); err != nil && !force {
		return err
	} else if err != nil {
		slog.Error("cannot give the directory back", "error", err)
	}
	v.stopped, v.unseen = true, unseen
	v.control.cancel(v.errStopped())
	v.cleanUp()
	go func() {
		v.control.stop()
		close(v.done)
	}()
	return v.failure
}

// Done is closed once the volume has stopped, for whatever reason.
func (v *Volume) Done() <-chan struct{} { return v.done }

// Wait returns once the volume has stopped, for whatever reason.
func (v *Volume) Wait() error {
	<-v.done
	return v.failure
}
