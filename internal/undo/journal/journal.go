package journal

import (
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Config says what a journal works on.
type Config struct {
	Tree  *tree.Tree
	Log   *changelog.Log
	Store *store.Store
	// OpenDir opens, and makes if need be, a directory of root's in the tree's own mount.
	OpenDir func() (*os.File, error)
	// Sync makes what is saved durable before its operation.
	Sync bool
	// MaxRecords is how much of the log the records may take, in bytes.
	MaxRecords int64
}

// Policy is told when the filesets with undo go without images, and when they get them again.
// It is called from inside operations. So it only stages its changes, and the journal commits them.
type Policy interface {
	// Forfeit gives up all the undo of some filesets, as a change to them is about to go unsaved.
	Forfeit(sets []fileset.ID, why string)
	// Resume says that changes get their images again after the server's start. It returns the
	// boundary from which they do, or zero if it had no need of one.
	Resume() Boundary
}

// Journal is a volume's journal. It is safe for concurrent use.
type Journal struct {
	Config
	State    *State
	Dir      *Dir
	Segments *Segments
	Gaps     *Gaps
	Fence    Fence
	Activity Activity

	// Retention is held by whoever relies on the images that there are, and by whoever would drop some.
	Retention lockorder.Mutex[lockorder.Rollback]

	policy     Policy
	mountFlags int64 // of the tree, from statfs
	coverage   atomic.Pointer[Coverage]
	followed   atomic.Bool
	protected  atomic.Bool
	lastCookie atomic.Uint64
	resumed    sync.Once
}

// Load reads the journal's state. It must precede the log's recovery, and SetPolicy must follow it.
func Load(cfg Config) (*Journal, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(cfg.Tree.FD(), &fs); err != nil {
		return nil, err
	}
	state, err := loadState(cfg.Store, cfg.Log)
	if err != nil {
		return nil, err
	}
	j := &Journal{Config: cfg, State: state, Dir: &Dir{open: cfg.OpenDir, sync: cfg.Sync}, mountFlags: fs.Flags}
	j.Activity.trim = make(chan struct{}, 1)
	j.coverage.Store(new(Coverage))
	j.lastCookie.Store(rand.Uint64N(1 << 62))

	j.Gaps = &Gaps{activity: &j.Activity}
	j.Gaps.section, j.Gaps.stored, err = OpenSection[storedGaps](state)
	if err != nil {
		return nil, err
	}
	if err := j.loadSegments(); err != nil {
		return nil, err
	}
	cfg.Tree.Parked = func(fid format.FID) bool { return j.Segments.ParkedIn(fid) != 0 }
	return j, nil
}

func (j *Journal) loadSegments() error {
	section, stored, err := OpenSection[storedSegments](j.State)
	if err != nil {
		return err
	}
	j.Segments = &Segments{
		log:        j.Log,
		tree:       j.Tree,
		dir:        j.Dir,
		state:      j.State,
		activity:   &j.Activity,
		maxRecords: j.MaxRecords,
		stored:     stored,
		section:    section,
	}
	j.Segments.KeepForPeers(changelog.NoImages)
	if stored.Last == 0 {
		return nil
	}
	return j.Dir.Open()
}

// SetPolicy says who decides about the filesets with undo.
func (j *Journal) SetPolicy(policy Policy) { j.policy = policy }

// Resume ends the time in which the server did not see changes. The first operation calls it
// too, as that may come before the server has finished its start.
func (j *Journal) Resume() {
	j.resumed.Do(func() {
		end := j.policy.Resume()
		if end == (Boundary{}) {
			if !j.Gaps.Any() {
				return
			}
			end = BoundaryNow(j.Log)
		}
		j.Gaps.Close(end)
		AwaitFileClock(end.Time)
	})
}

// Close commits the state and closes the files. No operation may follow.
func (j *Journal) Close() error {
	if !j.Dir.IsOpen() {
		return nil
	}
	err := j.Segments.Commit()
	j.Segments.close()
	return errors.Join(err, j.Dir.file.Load().Close())
}

// Coverage returns the filesets that have undo.
func (j *Journal) Coverage() Coverage { return *j.coverage.Load() }

// SetCoverage says which filesets have undo. Once the volume runs, operations must be paused for that.
func (j *Journal) SetCoverage(coverage Coverage) { j.coverage.Store(&coverage) }

// Covering reports whether any fileset has undo.
func (j *Journal) Covering() bool { return len(j.Coverage()) > 0 }

// Followed reports whether another volume follows this one. Every operation then leaves a
// record, but old data is kept only for undo or for a Pin.
func (j *Journal) Followed() bool { return j.followed.Load() }

// SetFollowed changes what Followed reports. Once the volume runs, operations must be paused for that.
func (j *Journal) SetFollowed(followed bool) { j.followed.Store(followed) }

// Active reports whether operations need images. That changes only while they are paused.
func (j *Journal) Active() bool { return j.Covering() || j.Followed() }

// SetProtected says whether a rollback is changing the tree. Meanwhile an operation whose
// images find no room fails, as going without them would cost the undo that is being used.
func (j *Journal) SetProtected(protected bool) { j.protected.Store(protected) }

// OpenGap tells the volumes that follow this one that changes go unrecorded from a time on.
// It stages that, and leaves the commit to its caller.
func (j *Journal) OpenGap(from format.Time) {
	if j.Followed() {
		j.Gaps.open(from)
	}
}

// Position ends the open epoch, and returns where the next one begins. Operations must be paused.
func (j *Journal) Position() Position {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	boundary := BoundaryNow(j.Log)
	return Position{Boundary: boundary, Address: j.Log.Catalog().End()}
}
