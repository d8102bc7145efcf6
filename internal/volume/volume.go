package volume

import (
	"net"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/cluster"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/volume/define"
)

// Volume is a directory that is being served. Its exported fields are set by the time that its
// Frontend is opened, and do not change after that.
type Volume struct {
	// Config has its paths resolved and its defaults filled in.
	Config    Config
	Abilities capture.Abilities
	// Run is when the volume was started, in nanoseconds. It stays the same through restarts.
	Run int64
	// Notes are what the user should know about this start.
	Notes []string

	Parts       Parts
	Definitions *define.Service
	Status      Status

	backend   capture.Backend
	capture   capture.Capture
	files     files
	feedFiles feedFiles
	member    atomic.Pointer[cluster.Member] // nil outside a cluster
	// defining is the Lock of Definitions, which replicas and moves need before that exists.
	defining lockorder.Mutex[lockorder.Definitions]

	controlListener  *net.UnixListener
	replicasListener net.Listener // nil without --listen
	frontend         Frontend

	life           lifecycle
	started        time.Time // when this program began to start or to take over
	restarts       uint32
	restartFailure string          // why the last restart has left the old program running
	suspended      *handover.State // set if the volume has ended for a restart
}

// Frontend answers those who connect to a volume. It must use the volume only inside WhileRunning.
type Frontend interface {
	// Cancel ends the calls that are under way with this cause, and all scrapes. It does not wait.
	Cancel(cause error)
	// Stop follows Cancel. It closes the control socket, and gives the last replies a moment to leave.
	Stop()
}

// OpenFrontend begins to answer on the control socket of a volume that is ready, and on its Config.Metrics.
type OpenFrontend func(v *Volume, socket *net.UnixListener) Frontend

// newVolume takes a resolved Config.
func newVolume(cfg Config, backend capture.Backend) *Volume {
	v := &Volume{Config: cfg, Abilities: backend.Abilities(cfg.captureSettings()), backend: backend, started: time.Now()}
	v.Status = Status{volume: v}
	v.life.done = make(chan struct{})
	return v
}

// Member returns the volume's part in its cluster, or nil if it is in none.
func (v *Volume) Member() *cluster.Member { return v.member.Load() }

// StatePath returns where the state is, as seen with nothing mounted.
func (v *Volume) StatePath() string { return v.files.state.Path }

// StateFD returns a descriptor of the state directory, valid until the volume stops.
func (v *Volume) StateFD() int { return v.files.state.FD() }

// Barrier waits for the operations and closes that have returned, so that an answer reflects them.
func (v *Volume) Barrier() {
	v.capture.Barrier()
	v.feedFiles.barrier()
}

func (v *Volume) note(text string) { v.Notes = append(v.Notes, text) }
