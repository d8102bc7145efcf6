package volume

// This is the new program's half of a restart. It first rebuilds the volume without answering
// anyone or changing what it has inherited, so that all of that can still go back.

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/feedfs"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// Predecessor is the program that has suspended a volume, and can have it back.
type Predecessor interface {
	// OnGiveBack sets a function that brings the state up to date before it goes back.
	OnGiveBack(refresh func())
	// Keep ends the chance to go back.
	Keep()
}

// checkHandover reports why this program could not take over a server.
func checkHandover(state *handover.State) error {
	if state.GetVersion() > handover.Version || state.GetStateVersion() > store.Version || state.GetLogVersion() > llog.Version {
		return format.Errorf(syscall.EPROTONOSUPPORT, "it is older than the running program, and does not know its formats")
	}
	if len(state.GetSettings().ProtoReflect().GetUnknown()) > 0 {
		return format.Errorf(syscall.EPROTONOSUPPORT, "it is older than the running program, and does not know one of the volume's flags")
	}
	return kernel.CheckEnvironment()
}

// filesOfProgram returns the files that this program has needed to start.
func filesOfProgram() []string {
	files := []string{"/etc/ld.so.cache"}
	mappings, _ := os.ReadFile("/proc/self/maps") // Without /proc no server runs.
	for line := range strings.Lines(string(mappings)) {
		if start := strings.IndexByte(line, '/'); start >= 0 {
			files = append(files, strings.TrimSuffix(line[start:], "\n"))
		}
	}
	return files
}

// TakeOver goes on with a suspended volume. After an error nothing has been cleaned up, and
// the process must end or execute another program.
func TakeOver(state *handover.State, from Predecessor, next Successor, version string) (*Volume, error) {
	if err := checkHandover(state); err != nil {
		return nil, err
	}
	v := &Volume{cfg: configOf(state.GetSettings()), started: time.Now(), done: make(chan struct{})}
	v.cfg.Successor, v.cfg.Version = next, version
	v.run, v.restarts = state.GetRun(), state.GetRestarts()
	v.predecessor = from
	v.stopping.Lock()
	defer v.stopping.Unlock()

	listener, err := v.inheritListeners(state)
	if err != nil {
		return nil, err
	}
	if err := v.inheritFiles(state); err != nil {
		return nil, err
	}
	inherit := v.inheritMount
	if v.cfg.Mode == ModeWatch {
		inherit = v.inheritWatch
	}
	resume, err := inherit(state)
	if err != nil {
		return nil, err
	}
	if err := v.load(changelog.Circumstances{HandedOver: true, OpenFiles: mount.OpenIntents(state.GetMount())}, ""); err != nil {
		return nil, err
	}
	for _, f := range v.feeds.List() {
		if slices.Contains(state.GetReadFeeds(), uint32(f.ID)) {
			f.ExpectReader()
		}
	}
	if v.capture, err = resume(); err != nil {
		return nil, err
	}
	return v, v.finishTakeover(state, listener)
}

// finishTakeover does what the volume's users need not wait for.
func (v *Volume) finishTakeover(state *handover.State, listener *net.UnixListener) error {
	copied := []int32{state.GetControlFd(), state.GetMetricsFd(), state.GetReplicasFd(), state.GetHomeFd(), state.GetStateFd()}
	for _, fd := range append(copied, state.GetMount().GetNodesFd()) {
		if fd != 0 {
			unix.Close(int(fd))
		}
	}
	if failure := state.GetProcess().GetFailure(); failure != "" {
		v.restartFailure = fmt.Sprintf("%s could not take over: %s", format.Quote(v.cfg.Successor.Path()), failure)
		v.store.Notify(v.restartFailure + "; the old program goes on")
	}
	if err := v.log.Checkpoint(); err != nil { // Readers see nothing until then.
		slog.Error("cannot commit the log after the restart", "error", err)
	}
	v.ready.Store(true)
	if state.GetFeedFiles() != nil {
		files, err := feedfs.Inherit(state.GetFeedFiles(), v.home.FeedDir(), feedDirectory{v}, slog.Default())
		if err != nil {
			return err
		}
		v.feedFiles = files
		v.onStop(func() { files.Close() })
	}
	v.startWork()
	if err := v.joinCluster(); err != nil {
		return err
	}
	v.control = serveControl(v, listener)
	return nil
}

// inheritListeners returns the control socket.
func (v *Volume) inheritListeners(state *handover.State) (*net.UnixListener, error) {
	var control net.Listener
	for fd, listener := range map[int32]*net.Listener{
		state.GetControlFd(): &control, state.GetMetricsFd(): &v.cfg.Metrics, state.GetReplicasFd(): &v.listener,
	} {
		if fd == 0 {
			continue
		}
		file, err := copyAsFile(fd)
		if err != nil {
			return nil, err
		}
		*listener, err = net.FileListener(file)
		file.Close()
		if err != nil {
			return nil, err
		}
	}
	if v.listener != nil {
		v.onStop(func() { v.listener.Close() })
	}
	socket, isUnix := control.(*net.UnixListener)
	if !isUnix {
		return nil, format.Errorf(syscall.EBADF, "no control socket was handed over")
	}
	return socket, nil
}

// inheritFiles is openFiles with the locks that the predecessor holds.
func (v *Volume) inheritFiles(from *handover.State) (err error) {
	if v.backing, err = mounts.InheritBacking(int(from.GetBackingFd()), mounts.Instance(from.GetBackingInstance())); err != nil {
		return err
	}
	if err := v.openTree(); err != nil {
		return err
	}
	homeDir, err := copyAsFile(from.GetHomeFd())
	if err != nil {
		return err
	}
	stateDir, err := copyAsFile(from.GetStateFd())
	if err != nil {
		return err
	}
	v.home = &home{Home: rpc.HomeOf(v.cfg.RuntimeDir, v.cfg.Name), dir: homeDir}
	v.state = &state{path: v.cfg.statePath(), dir: stateDir, fd: int(stateDir.Fd())}
	v.feedDir = filepath.Join(v.cfg.Dir, format.StateDirName, format.FeedDirName)
	v.onStop(v.releaseHome)
	v.onStop(v.releaseState)
	v.state.log, err = openOwnDir(v.state.fd, logDirName, 0o700, false)
	return err
}

// copyAsFile opens a copy of an inherited descriptor. The file closes that once it is
// garbage, while the descriptor itself may yet go back.
func copyAsFile(fd int32) (*os.File, error) {
	copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, unix.Stderr+1)
	if err != nil {
		return nil, fmt.Errorf("inherited descriptor %d: %w", fd, err)
	}
	return os.NewFile(uintptr(copied), "inherited"), nil
}
