package bypass

import (
	"errors"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/lockorder"
)

const (
	// passingTime is how long a start waits for a way around its mount to go. A container
	// that is being set up or torn down has one for a moment.
	passingTime = time.Second
	// lookInterval is the time between two looks, on a host where they cost little.
	lookInterval = 2 * time.Second
)

// A look is followed by a pause of so many times the processor time that it took. That
// bounds the cost on a host with many containers, where the looks come less often.
const (
	pauseAfterLikelyLook = 300
	pauseAfterFullLook   = 1000
	pauseWhileBypassed   = 100
)

// Config describes the start of a mount.
type Config struct {
	Dir string
	// Covered says that a mount of ours, dead or handed over, has been on the directory until now.
	Covered bool
	// Refuse says that a way around the mount fails the start.
	Refuse bool
	// ClearAt is what Close has returned to the program that this one takes over from.
	ClearAt format.Time
}

// Monitor keeps a mount from being gone around unnoticed. A start calls CheckStart, BeforeAttach
// and Start, in that order; after those it is safe for concurrent use.
type Monitor struct {
	cfg    Config
	hidden int // the directory that the mount hides
	stop   chan struct{}
	loop   sync.WaitGroup
	table  *tableWatch // nil before Start

	// mu guards the rest, and is held during a look.
	mu      lockorder.Mutex[lockorder.Bypass]
	closed  bool
	finder  *Finder
	tracker tracker
}

// NewMonitor returns a Monitor that has yet to look.
func NewMonitor(cfg Config) *Monitor {
	return &Monitor{cfg: cfg, stop: make(chan struct{}), finder: NewFinder(cfg.Dir), tracker: tracker{clearAt: cfg.ClearAt}}
}

// CheckStart gives EBUSY if there would be a way around the mount, and the start is to be refused for that.
func (m *Monitor) CheckStart() error {
	if !m.cfg.Refuse {
		return nil
	}
	hidden, err := mounts.OpenBacking(m.cfg.Dir)
	if err != nil {
		return err
	}
	defer hidden.Close()
	ways, err := m.lookPatiently(hidden.Fd)
	if err != nil {
		return err
	}
	return m.refusal(ways)
}

// lookPatiently gives obstacles a moment to go.
func (m *Monitor) lookPatiently(hidden int) (Ways, error) {
	deadline := time.Now().Add(passingTime)
	for {
		last := time.Now().After(deadline)
		ways, err := m.finder.Look(OpenFiles, hidden)
		if err != nil || len(ways.Obstacles()) == 0 || last {
			return ways, err
		}
		time.Sleep(passingTime / 10)
	}
}

func (m *Monitor) refusal(ways Ways) error {
	obstacles := ways.Obstacles()
	if !m.cfg.Refuse || len(obstacles) == 0 {
		return nil
	}
	return format.Errorf(syscall.EBUSY,
		"%s is in use: access through %v would go around the mount unrecorded; %s; or use --force",
		format.Quote(m.cfg.Dir), obstacles, obstacles.Remedy())
}

// BeforeAttach reports whether the mount must distrust the kernel's caches from its first request.
// It also notes the overlays and exports whose paths the mount is about to hide.
//
// hidden is the directory that the mount hides, and must stay open until Close. exposures is nil
// if the volume's files are elsewhere. notify keeps a sentence for status.
func (m *Monitor) BeforeAttach(hidden int, exposures Exposures, notify func(string)) (bypassed bool, err error) {
	m.hidden = hidden
	t := &m.tracker
	t.exposures = exposures
	t.notify = notify
	if exposures != nil {
		t.exposure, err = exposures.Load()
	}
	if err != nil || m.cfg.Covered {
		return t.exposure != nil, err
	}
	t.clearAt = format.Now()
	depth := OpenFiles
	if m.cfg.Refuse { // It has just looked, and is about to again.
		depth = LikelyMounts
	}
	ways, err := m.finder.Look(depth, hidden)
	if exposures == nil {
		return false, err
	}
	t.ways = ways
	return len(ways) > 0 && !m.cfg.Refuse, err
}

// Start looks again now that the mount is attached, and then goes on looking. It gives note the
// ways that the start lets pass.
func (m *Monitor) Start(caches Caches, note func(string)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := &m.tracker
	var known []string
	if t.exposure != nil && m.cfg.Covered {
		known = t.exposure.Keys
	}
	if err := m.finder.Mounted(known); err != nil {
		return err
	}
	began := format.Now()
	ways, err := m.firstLook()
	if err != nil {
		return err
	}
	if err := m.refusal(ways); err != nil {
		return err
	}
	t.caches = caches
	t.dropUnusedNames = m.dropUnusedNames
	t.found(ways, began)
	if len(t.ways) > 0 {
		note(t.ways.problem())
	}
	m.loop.Go(m.run)
	m.table, err = watchTable(m.tableChanged)
	return err
}

// firstLook waits for ways to pass only if that could spare a refusal or an exposure.
func (m *Monitor) firstLook() (Ways, error) {
	if m.cfg.Refuse || !m.tracker.isBypassed() {
		return m.lookPatiently(m.hidden)
	}
	return m.finder.Look(OpenFiles, m.hidden)
}

func (m *Monitor) dropUnusedNames() {
	if err := mounts.DropUnusedNames(m.cfg.Dir); err != nil {
		slog.Error("names that are made around the mount may not show in it", "error", err)
	}
}

func (m *Monitor) run() {
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	var nextLikely, nextFull time.Time
	for {
		var now time.Time
		select {
		case <-m.stop:
			return
		case now = <-ticker.C:
		}
		bypassed := m.dropStale(now)
		switch {
		case bypassed && now.After(nextLikely):
			nextLikely = now.Add(pauseWhileBypassed * m.look(OpenFiles))
		case !bypassed && now.After(nextFull):
			nextFull = now.Add(pauseAfterFullLook * m.look(AllMounts))
		case !bypassed && now.After(nextLikely):
			nextLikely = now.Add(pauseAfterLikelyLook * m.look(LikelyMounts))
		}
	}
}

func (m *Monitor) dropStale(now time.Time) (bypassed bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tracker.dropStale(now)
	return m.tracker.isBypassed()
}

// look acts on what it finds at a depth, and returns the processor time that the search took.
func (m *Monitor) look(depth Depth) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	bypassed := m.tracker.isBypassed()
	if m.closed || (bypassed && depth < AllMounts) {
		return 0
	}
	if bypassed { // Only the deepest look can show that it is over.
		depth = OpenFiles
	}
	began := format.Now()
	var ways Ways
	var err error
	cost := processorTime(func() { ways, err = m.finder.Look(depth, m.hidden) })
	if errors.Is(err, ErrUnmounted) {
		return cost // The volume is stopping.
	}
	if err == nil && (len(ways) > 0 || depth >= AllMounts) {
		m.tracker.found(ways, began)
	} else {
		m.tracker.setFailure(err)
	}
	return cost
}

// tableChanged acts on a change to our own namespace.
func (m *Monitor) tableChanged(change tableChange) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := &m.tracker
	if t.isBypassed() { // The gap at the end covers this change too.
		return
	}
	ways, err := m.finder.LookIn(change.table)
	if err == nil && len(ways) > 0 {
		// A look may have found all clear since, if the way was gone by then.
		t.clearAt = min(t.clearAt, change.after)
		t.found(ways, change.after)
	} else if change.undone {
		t.missedAMount(time.Now())
	}
}

// Look brings Problems up to date at once.
func (m *Monitor) Look() { m.look(AllMounts) }

// Problems names the ways that the last look has found, and what kept it from acting on them.
func (m *Monitor) Problems() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.tracker.problems()
}

// TellUndo precedes a rollback. It looks, and tells undo of an exposure that has yet to end.
func (m *Monitor) TellUndo() error {
	m.Look()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.tracker.exposure == nil {
		return nil
	}
	return m.tracker.exposures.TellUndo(*m.tracker.exposure)
}

// Close ends the looking, and returns the last time at which there was known to be no way. An
// exposure stays stored, for the next start to end.
func (m *Monitor) Close() (clearAt format.Time) {
	close(m.stop)
	m.loop.Wait()
	if m.table != nil {
		m.table.close()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	return m.tracker.clearAt
}
