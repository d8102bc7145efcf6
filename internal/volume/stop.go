package volume

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// lifecycle is how far a volume is between its start and its end.
type lifecycle struct {
	// running is held shared by each call of the Frontend, which then takes any other lock but mu.
	// A stop or a restart takes it alone, with mu held, and never releases it.
	running sync.RWMutex
	// done is closed once the volume has stopped or is suspended. Nothing below changes after that.
	done chan struct{}

	// mu guards the rest, and is held over all of a start, a stop or a restart.
	mu            lockorder.Mutex[lockorder.Lifecycle]
	cleanups      []func()
	beforeRelease func()
	stopped       bool
	unseen        format.Time // when the capture ceased to see changes
	failure       error
}

func (l *lifecycle) onStop(cleanup func()) { l.cleanups = append(l.cleanups, cleanup) }

// closeOnStop adds a clean-up whose error becomes part of the volume's outcome.
func (l *lifecycle) closeOnStop(closePart func() error) {
	l.onStop(func() { l.failure = errors.Join(l.failure, closePart()) })
}

func (l *lifecycle) cleanUp() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
}

// WhileRunning keeps the volume from stopping during a call. If it is too late for that, it gives
// ErrStopped instead.
func (v *Volume) WhileRunning(call func() error) error {
	if !v.life.running.TryRLock() {
		return v.ErrStopped()
	}
	defer v.life.running.RUnlock()
	return call()
}

// ErrStopped returns what a client is told once the volume is stopping.
func (v *Volume) ErrStopped() error {
	return format.Errorf(syscall.ENOTCONN, "the server of volume %s has stopped", format.Quote(v.Config.Name))
}

// BeforeRelease sets a function that runs as the volume stops, last before its state is closed.
func (v *Volume) BeforeRelease(f func()) {
	v.life.mu.Lock()
	defer v.life.mu.Unlock()
	v.life.beforeRelease = f
}

// LogStop logs how the run has ended. It belongs inside BeforeRelease.
func (v *Volume) LogStop() {
	if v.life.failure != nil {
		slog.Error("stopped", "volume", v.Config.Name, "error", v.life.failure)
		return
	}
	slog.Info("stopped", "volume", v.Config.Name)
}

// Stop gives the directory back and closes the log. Without force it fails with EBUSY, and changes
// nothing, if the mount is in use. It must not be called inside WhileRunning.
func (v *Volume) Stop(force bool) error { return v.stop(force, format.Now()) }

func (v *Volume) stop(force bool, unseen format.Time) error {
	life := &v.life
	life.mu.Lock()
	defer life.mu.Unlock()
	if life.stopped {
		return life.failure
	}
	if err := v.capture.Detach(force); err != nil {
		if !force {
			return err
		}
		slog.Error("cannot give the directory back", "error", err)
	}
	life.stopped = true
	life.unseen = unseen
	v.frontend.Cancel(v.ErrStopped())
	life.cleanUp()
	go func() { // The caller may be one of the Frontend's calls, whose reply has yet to leave.
		v.frontend.Stop()
		close(life.done)
	}()
	return life.failure
}

// Done is closed once the volume has stopped, for whatever reason.
func (v *Volume) Done() <-chan struct{} { return v.life.done }

// Wait returns once the volume has stopped, for whatever reason.
func (v *Volume) Wait() error {
	<-v.life.done
	return v.life.failure
}

// captureHost is a volume as its back end sees it.
type captureHost struct{ volume *Volume }

func (h captureHost) OnStop(cleanup func()) { h.volume.life.onStop(cleanup) }

func (h captureHost) Note(text string) { h.volume.note(text) }

func (h captureHost) Detached(at format.Time) {
	if err := h.volume.stop(true, at); err != nil {
		slog.Error("the volume has stopped", "error", err)
	}
}

func (h captureHost) Abandon(reason error) {
	life := &h.volume.life
	life.mu.Lock()
	if !life.stopped {
		life.failure = cmp.Or(life.failure, reason)
		h.volume.Parts.Store.Notify(reason.Error() + "; the server stopped")
	}
	life.mu.Unlock()
	err := h.volume.Stop(true)
	if err != nil && !errors.Is(err, reason) {
		slog.Error("the volume has stopped", "error", err)
	}
}
