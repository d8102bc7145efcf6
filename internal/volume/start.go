package volume

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount/deadmount"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/volume/define"
	"github.com/llfeed/llfeed/internal/volume/home"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// Start serves a directory, and returns once that is ready.
func Start(cfg Config, openFrontend OpenFrontend) (*Volume, error) {
	if err := statedir.NeedRoot("'lfs " + string(cfg.Mode) + "'"); err != nil {
		return nil, err
	}
	if err := kernel.CheckEnvironment(); err != nil {
		return nil, err
	}
	backend, err := cfg.Mode.backend()
	if err != nil {
		return nil, err
	}
	backingGiven := cfg.Backing != "" // Resolving drops one that names the directory itself.
	if err := cfg.resolve(backend); err != nil {
		return nil, err
	}
	if err := os.Chdir("/"); err != nil { // A server must not use what it serves.
		return nil, err
	}
	v := newVolume(cfg, backend)
	v.Run = v.started.UnixNano()
	v.life.mu.Lock()
	defer v.life.mu.Unlock()
	if err := v.start(backingGiven); err != nil {
		v.life.stopped = true
		v.life.cleanUp()
		return nil, err
	}
	v.frontend = openFrontend(v, v.controlListener)
	return v, nil
}

func (v *Volume) start(backingGiven bool) error {
	dead, err := deadmount.Find(v.Config.Dir)
	if err != nil {
		return err
	}
	if err := v.prepareReplicas(); err != nil {
		return err
	}
	prepared, err := v.backend.Prepare(v.Config.captureSettings(), captureHost{volume: v}, dead != nil)
	if err != nil {
		return err
	}
	found, err := v.openFiles(backingGiven, dead)
	if err != nil {
		return err
	}
	if err := (loader{volume: v, dead: dead}).load(); err != nil {
		return err
	}
	// A start that is refused must not tie the directory to its flags, so the notes come last. But
	// they cannot be written to an index that the server has come to answer for.
	remember := sync.OnceFunc(func() { found.Remember(v.files.state, v.Parts.ID.UUID, v.Parts.Store.Notify) })
	if v.Abilities.CoversDir && statedir.HoldsIndex(v.Config.Dir) {
		remember()
	}
	if err := v.feedFiles.mount(v); err != nil {
		return err
	}
	if dead != nil {
		err = v.replaceDeadMount(dead, prepared)
	} else {
		err = v.beginCapture(prepared)
	}
	if err != nil {
		return err
	}
	remember()
	v.startWork()
	if err := v.announce(); err != nil {
		return errors.Join(err, v.capture.Detach(true))
	}
	return nil
}

// prepareReplicas refuses bad flags before anything is changed.
func (v *Volume) prepareReplicas() error {
	cfg := &v.Config
	if cfg.Listen == "" && cfg.Master == "" && cfg.Join == nil {
		return nil
	}
	if err := v.Abilities.CheckReplicas(); err != nil {
		return err
	}
	if cfg.Master != "" {
		if err := replica.CheckAddress(cfg.Master); err != nil {
			return fmt.Errorf("--master: %w", err)
		}
	}
	if cfg.Listen == "" {
		return nil
	}
	listener, err := Listen(cfg.Listen)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	v.replicasListener = listener
	v.life.onStop(func() { listener.Close() })
	return nil
}

// replaceDeadMount is beginCapture for a directory that a dead mount has guarded until now. A
// back end that covers the directory takes that mount's place by itself.
func (v *Volume) replaceDeadMount(dead *deadmount.Mount, prepared capture.Prepared) error {
	lost, err := dead.Below()
	if err != nil {
		return err
	}
	if !v.Abilities.CoversDir {
		if err := dead.Remove(true); err != nil {
			return err
		}
	}
	if err := v.beginCapture(prepared); err != nil {
		return err
	}
	for _, m := range lost {
		v.Parts.Store.Notify(fmt.Sprintf("the mount at %s has gone with the dead mount that it was in; mount it again",
			format.Quote(m.Point)))
	}
	return nil
}

// beginCapture follows the log's recovery.
func (v *Volume) beginCapture(prepared capture.Prepared) (err error) {
	p := &v.Parts
	parts := capture.Parts{
		UUID:         p.ID.UUID,
		Backing:      v.files.backing,
		Tree:         p.Tree,
		StateFD:      v.StateFD(),
		StateOutside: v.Config.State != "",
		Log:          p.Log,
		Filesets:     p.Filesets,
		Journal:      p.Journal,
		Mutator:      p.Mutator,
		Undo:         p.Undo,
		Peers:        p.Peers.Peers(),
		Exposures:    p.exposures(),
		Consumers:    p.Feeds.Consumers,
		Notify:       p.Store.Notify,
		FeedDir:      v.files.home.FeedDir(),
	}
	if !v.Abilities.CoversDir { // A cover shows the link to the feed files by itself.
		parts.Anchor, err = v.feedFiles.link(v)
		if err != nil {
			return err
		}
	}
	v.capture, err = prepared.Begin(parts)
	if err != nil {
		return err
	}
	v.feedFiles.captureBegun.Store(true)
	v.Definitions = &define.Service{
		Lock:       &v.defining,
		VolumeName: v.Config.Name,
		Abilities:  v.Abilities,
		Capture:    v.capture,
		Events:     p.events(),
		Log:        p.Log,
		Filesets:   p.Filesets,
		Feeds:      p.Feeds,
		Undo:       p.Undo,
		Peers:      p.Peers,
		Notify:     p.Store.Notify,
	}
	return nil
}

// startWork starts all that runs in the background, once the capture sees every change.
func (v *Volume) startWork() {
	p := &v.Parts
	p.Log.Start(v.capture)
	p.Undo.Start()
	p.Feeds.Start(v.Definitions.DestroyTimedOut)
	v.life.onStop(func() {
		v.stopWork()
		if unrecorded := v.capture.Close(); unrecorded != 0 {
			v.life.unseen = min(v.life.unseen, unrecorded)
		}
	})
	if !v.Abilities.HostsPeers {
		p.Mover.Start(nil) // It still settles the moves that an earlier run has begun.
		return
	}
	files := v.capture.(capture.PeerHost).Files()
	p.Peers.Start(files)
	v.life.onStop(p.Peers.Stop)
	p.Mover.Start(files)
}

// stopWork ends what uses the capture, in a stop and in a restart.
func (v *Volume) stopWork() {
	p := &v.Parts
	p.Feeds.Stop()
	p.Log.Stop()
	p.Mover.Cancel()
	v.life.running.Lock() // Calls that are under way finish, and no more start.
	p.Mover.Wait()
}

// announce makes a volume that is ready known to its cluster and its clients.
func (v *Volume) announce() (err error) {
	if err := v.joinCluster(); err != nil {
		return err
	}
	v.controlListener, err = v.files.home.Announce(v.Config.Dir)
	if err != nil {
		return err
	}
	home.RemoveDead(v.Config.RuntimeDir, v.Config.Dir, v.Config.Name)
	return nil
}

// LogStart logs what is being served, and how.
func (v *Volume) LogStart() {
	cfg := &v.Config
	slog.Info("started", "volume", cfg.Name, "dir", cfg.Dir, "mode", cfg.Mode, "pid", os.Getpid(),
		"feeds", len(v.Parts.Feeds.List()), "metrics", cfg.metricsAddress(),
		"took", time.Since(v.started).Round(time.Millisecond))
}
