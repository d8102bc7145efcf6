package volume

// This is the old program's half of a restart, and takeover.go is the new one's.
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
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// callsWait is how long a restart waits for the calls that are under way.
const callsWait = 5 * time.Second

// Successor is the installed program, which may be newer than this one.
type Successor interface {
	Path() string
	// Try reports why it could not take over a server that is described so.
	Try(ctx context.Context, state *handover.State) error
}

func (c *control) Restart(ctx context.Context, _ *rpc.Empty) (*rpc.RestartReply, error) {
	if !c.restarting.TryLock() {
		return nil, format.Errorf(syscall.EBUSY, "volume %s is being restarted already", format.Quote(c.cfg.Name))
	}
	state, err := c.prepareRestart(ctx)
	if err != nil {
		c.restarting.Unlock()
		return nil, fmt.Errorf("volume %s goes on as it was: %w", format.Quote(c.cfg.Name), err)
	}
	go c.handOver(state)
	return &rpc.RestartReply{Restarts: state.GetRestarts()}, nil
}

// prepareRestart does all that can be refused. After a success no more calls are served.
func (c *control) prepareRestart(ctx context.Context) (*handover.State, error) {
	if err := c.whileRunning(c.checkRestartable); err != nil {
		return nil, err
	}
	state := &handover.State{
		Version: handover.Version, StateVersion: store.Version, LogVersion: llog.Version,
		Settings: c.cfg.settings(), KnownFiles: c.knownFiles(),
	}
	if err := c.cfg.Successor.Try(ctx, state); err != nil {
		return nil, fmt.Errorf("%s cannot take over: %w", format.Quote(c.cfg.Successor.Path()), err)
	}
	c.awaitShedding(ctx, state.GetKnownFiles())
	err := c.copyListeners(state)
	if err == nil {
		if obstacle := c.calls.closeWhenIdle(ctx, callsWait); obstacle != "" {
			err = format.Errorf(syscall.EBUSY, "a command is under way (%s); try again when that has ended", obstacle)
		}
	}
	if err != nil {
		for _, fd := range state.GetDescriptors() {
			unix.Close(int(fd))
		}
		return nil, err
	}
	state.Run, state.Restarts = c.run, c.restarts+1
	return state, nil
}

// checkRestartable refuses a state that no program could start on, this one included.
func (v *Volume) checkRestartable() error {
	if v.cfg.Successor == nil {
		return format.Errorf(syscall.EOPNOTSUPP, "its server is part of another program")
	}
	if err := v.checkInPlace(); err != nil {
		return err
	}
	if err := v.cfg.checkReachable(v.cfg.Successor.Path()); err != nil {
		return err
	}
	if err := v.log.Err(); err != nil {
		return fmt.Errorf("%w; stop the volume and start it again", err)
	}
	if v.log.DependsOnMemory() {
		return format.Errorf(syscall.ENOSPC, "the log's disk is full, and a restart would lose what is held in memory; free some space first")
	}
	snapshot, err := v.store.Snapshot()
	if err == nil && len(definitionsDamage(snapshot, true)) > 0 {
		err = format.Errorf(syscall.EBADMSG, "%s is damaged; see 'lfs check'", store.FileName)
	}
	return err
}

// copyListeners keeps the sockets open for the successor. Those who connect meanwhile wait.
func (c *control) copyListeners(state *handover.State) error {
	passed := state.Passed()
	for field, listener := range map[*int32]net.Listener{
		&state.ControlFd: c.listener, &state.MetricsFd: c.cfg.Metrics, &state.ReplicasFd: c.Volume.listener,
	} {
		if listener == nil {
			continue
		}
		fd, err := copyDescriptor(listener.(syscall.Conn))
		if err != nil {
			return err
		}
		*field = passed.Add(fd)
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

// handOver suspends the volume, and leaves the exec to whoever waits for it.
func (v *Volume) handOver(state *handover.State) {
	v.stopping.Lock()
	defer v.stopping.Unlock()
	if v.stopped {
		return
	}
	v.stopped = true
	defer close(v.done)
	slog.Info("restarting", "volume", v.cfg.Name, "program", v.cfg.Successor.Path())
	if err := v.suspend(state); err != nil {
		v.failure = fmt.Errorf("the restart has failed: %w", err)
		return
	}
	v.suspended = state
}

// suspend stops the parts from the outside in, so that the volume's users wait last and least.
func (v *Volume) suspend(state *handover.State) error {
	passed := state.Passed()
	if member := v.member.Load(); member != nil {
		member.Leave()
	}
	if v.cfg.Mode == ModeMount {
		v.peers.Stop()
	}
	v.mover.Cancel()
	for _, f := range v.feeds.List() {
		if f.AwaitsReader() {
			f.ExpectReader()
			state.ReadFeeds = append(state.ReadFeeds, uint32(f.ID))
		}
	}
	if v.cfg.Metrics != nil {
		v.cfg.Metrics.Close()
	}
	v.control.cancel(rpc.ErrRestarting)
	v.control.stop()
	if v.feedFiles != nil {
		state.FeedFiles = v.feedFiles.Suspend(passed)
	}
	v.feeds.Stop()
	v.log.Stop()
	v.using.Lock()
	v.mover.Wait()
	v.undo.Stop()
	// These two leave less to do while users wait.
	v.tree.Hints.Flush()
	if err := v.log.Checkpoint(); err != nil {
		slog.Warn("cannot commit the log before the restart", "error", err)
	}

	state.HomeFd, state.StateFd = passed.Add(int(v.home.dir.Fd())), passed.Add(v.state.fd)
	state.BackingFd, state.BackingInstance = passed.Add(v.backing.TreeFd()), string(v.backing.Instance)
	err := v.capture.Suspend(state)
	v.tree.Hints.Flush()
	return err
}

// Suspended returns what the next program is to be given, if the volume has ended for a
// restart, and otherwise nil. It is valid after Wait.
func (v *Volume) Suspended() *handover.State { return v.suspended }
