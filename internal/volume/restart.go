package volume

// This is the old program's half of a restart, and successor.go is the new one's.
//
// The state on disk is left as a kill would leave it, which every start can cope with. So
// nothing is synced or closed while users wait, and if the restart goes wrong at any point,
// the result is no worse than a kill.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime/debug"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/volume/inspect"
)

// forgetWait is how long the kernel forgets no file before the rest count as being in use.
const forgetWait = 100 * time.Millisecond

// Successor is the installed program, which may be newer than this one.
type Successor interface {
	Path() string
	// Try reports why it could not take over a server that is described so.
	Try(ctx context.Context, state *handover.State) error
}

// Restart is a restart that the successor has agreed to. Either HandOver or Cancel must follow.
type Restart struct {
	volume *Volume
	state  *handover.State
}

// PrepareRestart does all of a restart that can be refused, while the volume goes on as before.
func (v *Volume) PrepareRestart(ctx context.Context) (*Restart, error) {
	r := &Restart{volume: v}
	if err := v.WhileRunning(r.check); err != nil {
		return nil, err
	}
	r.state = &handover.State{
		Version:      handover.Version,
		StateVersion: store.Version,
		LogVersion:   llog.Version,
		Settings:     v.Config.settings(),
		KnownFiles:   v.capture.KnownFiles(),
	}
	successor := v.Config.Successor
	if err := successor.Try(ctx, r.state); err != nil {
		return nil, fmt.Errorf("%s cannot take over: %w", format.Quote(successor.Path()), err)
	}
	r.awaitFewerFiles(ctx)
	if err := r.copyListeners(); err != nil {
		r.Cancel()
		return nil, err
	}
	r.state.Run = v.Run
	r.state.Restarts = v.restarts + 1
	return r, nil
}

// check refuses a state that no program could start on, this one included.
func (r *Restart) check() error {
	v := r.volume
	p := &v.Parts
	if v.Config.Successor == nil {
		return format.Errorf(syscall.EOPNOTSUPP, "its server is part of another program")
	}
	if err := v.capture.CheckRestart(v.Config.Successor.Path()); err != nil {
		return err
	}
	if err := p.Log.Err(); err != nil {
		return fmt.Errorf("%w; stop the volume and start it again", err)
	}
	if p.Log.DependsOnMemory() {
		return format.Errorf(syscall.ENOSPC,
			"the log's disk is full, and a restart would lose what is held in memory; free some space first")
	}
	snapshot, err := p.Store.Snapshot()
	if err != nil {
		return err
	}
	if len(inspect.DefinitionsDamage(snapshot, true)) > 0 {
		return format.Errorf(syscall.EBADMSG, "%s is damaged; see 'lfs check'", store.FileName)
	}
	return nil
}

// awaitFewerFiles follows a trial, which has the kernel forget unused files if there are many. The
// kernel tells of those in its own time.
func (r *Restart) awaitFewerFiles(ctx context.Context) {
	known := r.state.GetKnownFiles()
	if known <= capture.FewFiles {
		return
	}
	for ctx.Err() == nil {
		time.Sleep(forgetWait)
		before := known
		known = r.volume.capture.KnownFiles()
		if known >= before || known <= capture.FewFiles/10 {
			break
		}
	}
	debug.FreeOSMemory() // The exec would otherwise do that, while users wait.
}

// copyListeners keeps the sockets open for the successor. Those who connect meanwhile wait.
func (r *Restart) copyListeners() error {
	v := r.volume
	state := r.state
	for field, listener := range map[*int32]net.Listener{
		&state.ControlFd:  v.controlListener,
		&state.MetricsFd:  v.Config.Metrics,
		&state.ReplicasFd: v.replicasListener,
	} {
		if listener == nil {
			continue
		}
		fd, err := copyDescriptor(listener.(syscall.Conn))
		if err != nil {
			return err
		}
		*field = state.Passed().Add(fd)
	}
	return nil
}

func copyDescriptor(socket syscall.Conn) (copied int, err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return -1, err
	}
	controlErr := raw.Control(func(fd uintptr) { copied, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, unix.Stderr+1) })
	return copied, errors.Join(controlErr, err)
}

// Count returns how many restarts the volume will have had after this one.
func (r *Restart) Count() uint32 { return r.state.GetRestarts() }

// Cancel leaves the volume as it was.
func (r *Restart) Cancel() {
	for _, fd := range r.state.GetDescriptors() {
		unix.Close(int(fd))
	}
}

// HandOver suspends the volume, and leaves the exec to whoever waits for it. The Frontend must have
// no calls under way but those that their clients can make again.
func (r *Restart) HandOver() {
	v := r.volume
	life := &v.life
	life.mu.Lock()
	defer life.mu.Unlock()
	if life.stopped {
		return
	}
	life.stopped = true
	defer close(life.done)
	slog.Info("restarting", "volume", v.Config.Name, "program", v.Config.Successor.Path())
	if err := r.suspend(); err != nil {
		life.failure = fmt.Errorf("the restart has failed: %w", err)
		return
	}
	v.suspended = r.state
}

// suspend stops the parts from the outside in, so that the volume's users wait last and least.
func (r *Restart) suspend() error {
	v := r.volume
	p := &v.Parts
	if member := v.Member(); member != nil {
		member.Leave()
	}
	if v.Abilities.HostsPeers {
		p.Peers.Stop()
	}
	p.Mover.Cancel()
	for _, f := range p.Feeds.List() {
		if f.AwaitsReader() {
			f.ExpectReader()
			r.state.ReadFeeds = append(r.state.ReadFeeds, uint32(f.ID))
		}
	}
	v.frontend.Cancel(rpc.ErrRestarting)
	v.frontend.Stop()
	v.feedFiles.suspend(r.state)
	v.stopWork()
	p.Undo.Stop()
	// These two leave less to do while users wait.
	p.Tree.Hints.Flush()
	if err := p.Log.Checkpoint(); err != nil {
		slog.Warn("cannot commit the log before the restart", "error", err)
	}

	v.files.passOn(r.state)
	err := v.capture.Suspend(r.state)
	p.Tree.Hints.Flush()
	_ = p.Store.FlushNotices() // The exec leaves the store unclosed. The server's log has the notices too.
	return err
}

// Suspended returns what the next program is to be given, if the volume has ended for a
// restart, and otherwise nil. It is valid after Wait.
func (v *Volume) Suspended() *handover.State { return v.suspended }
