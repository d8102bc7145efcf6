package volume

// This is the new program's half of a restart. It first rebuilds the volume without answering
// anyone or changing what it has inherited, so that all of that can still go back.

import (
	"fmt"
	"log/slog"
	"net"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
)

// checkHandover reports why this program could not take over a server, or returns that server's
// flags and back end. It gives EPROTONOSUPPORT if this program is too old.
func checkHandover(state *handover.State) (Config, capture.Backend, error) {
	knowsMessage := state.GetVersion() <= handover.Version
	knowsDisk := state.GetStateVersion() <= store.Version && state.GetLogVersion() <= llog.Version
	if !knowsMessage || !knowsDisk {
		return Config{}, nil, format.Errorf(syscall.EPROTONOSUPPORT,
			"it is older than the running program, and does not know its formats")
	}
	if len(state.GetSettings().ProtoReflect().GetUnknown()) > 0 {
		return Config{}, nil, format.Errorf(syscall.EPROTONOSUPPORT,
			"it is older than the running program, and does not know one of the volume's flags")
	}
	cfg := configOf(state.GetSettings())
	backend, err := cfg.Mode.backend()
	if err != nil {
		return cfg, nil, err
	}
	return cfg, backend, kernel.CheckEnvironment()
}

// StandTrial is the work of a program that a server has asked whether it could take over.
func StandTrial(state *handover.State) error {
	cfg, backend, err := checkHandover(state)
	if err != nil {
		return err
	}
	return backend.StandTrial(cfg.captureSettings(), state)
}

// Takeover is what a program has after the exec of a restart.
type Takeover struct {
	State       *handover.State
	Predecessor capture.Predecessor
	// Successor and Version are as in Config.
	Successor Successor
	Version   string
}

// TakeOver goes on with a suspended volume. After an error nothing has been cleaned up, and
// the process must end or execute another program.
func TakeOver(t Takeover, openFrontend OpenFrontend) (*Volume, error) {
	cfg, backend, err := checkHandover(t.State)
	if err != nil {
		return nil, err
	}
	cfg.Successor = t.Successor
	cfg.Version = t.Version
	v := newVolume(cfg, backend)
	v.Run = t.State.GetRun()
	v.restarts = t.State.GetRestarts()
	v.life.mu.Lock()
	defer v.life.mu.Unlock()
	if err := t.resumeCapture(v); err != nil {
		return nil, err
	}
	if err := t.finish(v); err != nil {
		return nil, err
	}
	v.frontend = openFrontend(v, v.controlListener)
	return v, nil
}

// resumeCapture does what the volume's users wait for.
func (t Takeover) resumeCapture(v *Volume) error {
	if err := t.inheritListeners(v); err != nil {
		return err
	}
	if err := v.inheritFiles(t.State); err != nil {
		return err
	}
	inheritance := capture.Inheritance{State: t.State, Predecessor: t.Predecessor, Tree: v.Parts.Tree}
	prepared, err := v.backend.Inherit(v.Config.captureSettings(), captureHost{volume: v}, inheritance)
	if err != nil {
		return err
	}
	if err := (loader{volume: v, handedOver: true, openFiles: prepared.OpenFiles}).load(); err != nil {
		return err
	}
	for _, f := range v.Parts.Feeds.List() {
		if slices.Contains(t.State.GetReadFeeds(), uint32(f.ID)) {
			f.ExpectReader()
		}
	}
	return v.beginCapture(prepared)
}

// finish does what they need not wait for.
func (t Takeover) finish(v *Volume) error {
	state := t.State
	// These have been copied, and can no longer go back.
	for _, fd := range []int32{
		state.GetControlFd(), state.GetMetricsFd(), state.GetReplicasFd(), state.GetHomeFd(), state.GetStateFd(),
	} {
		if fd != 0 {
			unix.Close(int(fd))
		}
	}
	if failure := state.GetProcess().GetFailure(); failure != "" {
		v.restartFailure = fmt.Sprintf("%s could not take over: %s", format.Quote(t.Successor.Path()), failure)
		v.Parts.Store.Notify(v.restartFailure + "; the old program goes on")
	}
	if err := v.Parts.Log.Checkpoint(); err != nil { // Readers see nothing until then.
		slog.Error("cannot commit the log after the restart", "error", err)
	}
	if err := v.feedFiles.inherit(v, state.GetFeedFiles()); err != nil {
		return err
	}
	v.startWork()
	return v.joinCluster()
}

func (t Takeover) inheritListeners(v *Volume) error {
	control, err := inheritListener(t.State.GetControlFd())
	if err != nil {
		return err
	}
	socket, isUnix := control.(*net.UnixListener)
	if !isUnix {
		return format.Errorf(syscall.EBADF, "no control socket was handed over")
	}
	v.controlListener = socket
	v.Config.Metrics, err = inheritListener(t.State.GetMetricsFd())
	if err != nil {
		return err
	}
	v.replicasListener, err = inheritListener(t.State.GetReplicasFd())
	if v.replicasListener != nil {
		v.life.onStop(func() { v.replicasListener.Close() })
	}
	return err
}

// inheritListener returns nil for the descriptor 0, which stands for none.
func inheritListener(fd int32) (net.Listener, error) {
	if fd == 0 {
		return nil, nil
	}
	file, err := copyAsFile(fd)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return net.FileListener(file)
}
