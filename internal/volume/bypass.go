package volume

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/bypass"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/store"
)

const (
	// passingTime is how long a start waits for a way around its mount to go. A container
	// that is being set up or torn down has one for a moment.
	passingTime = time.Second
	// lookInterval is the time between two looks, on a host where they cost little.
	lookInterval = 2 * time.Second
	// doubtInterval is the least time between two drops of the caches for mounts that went unseen.
	// Some container runtimes make such a mount for each command that they run.
	doubtInterval = 10 * time.Minute
)

// A look is followed by a pause of so many times the processor time that it took. That
// bounds the cost on a host with many containers, where the looks come less often.
const (
	pauseAfterLikelyLook = 300
	pauseAfterFullLook   = 1000
	pauseWhileBypassed   = 100
)

// exposure is a time in which there is a way around the mount. It is stored, so that the
// gap at its end reaches back to its start whatever becomes of the server in between.
type exposure struct {
	Since format.Time `json:"since"`
	// Keys are those of the ways that a later server could not find by itself.
	Keys []string `json:"keys,omitempty"`
}

// exposures has one row during an exposure, and none otherwise.
const exposures store.Table[exposure] = "exposure"

const aroundTheMount = "while there was a way around the mount"

func (v *Volume) loadExposure() (*exposure, error) {
	all, err := exposures.All(v.store)
	if len(all) == 0 {
		return nil, err
	}
	return &all[0], err
}

// endExposure has feeds and undo make up for all of an exposure, and then forgets it.
func (v *Volume) endExposure(e *exposure) error {
	err := errors.Join(v.log.GapForAll(e.Since, "there was a way around the mount until now"), v.undo.Exposed(e.Since, aroundTheMount))
	if err == nil {
		err = v.log.Commit()
	}
	if err != nil {
		return err
	}
	return v.store.Update(func(tx store.Tx) error { return exposures.Delete(tx, store.Key(0)) })
}

// endEarlierExposure is for a volume whose bypassMonitor, if any, will not do that.
func (v *Volume) endEarlierExposure() error {
	if v.cfg.coversFiles() {
		return nil
	}
	e, err := v.loadExposure()
	if e == nil {
		return err
	}
	return v.endExposure(e)
}

// bypassMonitor keeps a mount from being gone around unnoticed.
type bypassMonitor struct {
	volume *Volume
	// bare is the directory under a mount with --backing, and nil for a mount in place. What is
	// written there is lost to the volume, but changes none of its files, so it is no exposure.
	bare *mounts.Backing
	// refuses says that a way around the mount fails the start.
	refuses bool
	// fresh says that no mount of ours covered the directory before this start.
	fresh bool
	stop  chan struct{}
	loop  sync.WaitGroup
	table *bypass.TableWatch // nil before the start

	// mu guards the rest, and is held during a look. It is taken before the log's Gate.
	mu       sync.Mutex
	fs       *mount.FS // nil before the start and after the stop
	finder   *bypass.Finder
	ways     bypass.Ways
	exposure *exposure   // nil while there is no way
	clearAt  format.Time // when the last look at all mounts began that found none; 0 if unknown
	failure  error       // of the last look
	// cachesInDoubt says that a mount has come and gone unseen since cachesDropped.
	cachesInDoubt bool
	cachesDropped time.Time
}

// newBypassMonitor refuses the start if there would be a way around its mount. A start over
// an earlier mount is never refused, as the directory would stay unreachable.
func (v *Volume) newBypassMonitor(fresh bool, bare *mounts.Backing) (*bypassMonitor, error) {
	b := &bypassMonitor{volume: v, bare: bare, fresh: fresh, refuses: fresh && !v.cfg.Force, finder: bypass.NewFinder(v.cfg.Dir), stop: make(chan struct{})}
	if !b.refuses {
		return b, nil
	}
	backing, err := mounts.OpenBacking(v.cfg.Dir)
	if err != nil {
		return nil, err
	}
	defer backing.Close()
	ways, err := b.lookPatiently(backing.Fd)
	if err != nil {
		return nil, err
	}
	return b, b.refusal(ways)
}

// hidden returns a descriptor of the directory that the mount hides.
func (b *bypassMonitor) hidden() int {
	if b.bare != nil {
		return b.bare.Fd
	}
	return b.volume.backing.Fd
}

// openBareMountPoint returns nil for a directory that cannot be examined, as it lies in another
// volume or on an unbindable mount.
func openBareMountPoint(dir string) *mounts.Backing {
	bare, err := mounts.OpenBacking(dir)
	if err != nil {
		return nil
	}
	return bare
}

// reopenBareMountPoint is openBareMountPoint for a directory that a live mount is on.
func reopenBareMountPoint(dir string) *mounts.Backing {
	parent := openBareMountPoint(filepath.Dir(dir))
	if parent == nil {
		return nil
	}
	fd, err := unix.Openat(parent.Fd, filepath.Base(dir), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		parent.Close()
		return nil
	}
	unix.Close(parent.Fd)
	parent.Fd = fd
	return parent
}

// lookPatiently gives obstacles a moment to go.
func (b *bypassMonitor) lookPatiently(files int) (bypass.Ways, error) {
	deadline := time.Now().Add(passingTime)
	for {
		last := time.Now().After(deadline)
		ways, err := b.finder.Look(bypass.OpenFiles, files)
		if err != nil || len(ways.Obstacles()) == 0 || last {
			return ways, err
		}
		time.Sleep(passingTime / 10)
	}
}

func (b *bypassMonitor) refusal(ways bypass.Ways) error {
	obstacles := ways.Obstacles()
	if !b.refuses || len(obstacles) == 0 {
		return nil
	}
	return format.Errorf(syscall.EBUSY, "%s is in use: access through %v would go around the mount unrecorded; %s; or use --force",
		format.Quote(b.volume.cfg.Dir), obstacles, obstacles.Remedy())
}

// beforeAttach reports whether the mount must distrust the kernel's caches from its first
// request. It also notes the overlays and exports whose paths the mount is about to hide.
func (b *bypassMonitor) beforeAttach() (bypassed bool, err error) {
	if b.bare != nil {
		if b.fresh {
			_, err = b.finder.Look(bypass.LikelyMounts, b.hidden())
		}
		return false, err
	}
	if b.exposure, err = b.volume.loadExposure(); err != nil || !b.fresh {
		return b.exposure != nil, err
	}
	b.clearAt = format.Now()
	depth := bypass.OpenFiles
	if b.refuses { // It has just looked, and is about to again.
		depth = bypass.LikelyMounts
	}
	b.ways, err = b.finder.Look(depth, b.hidden())
	return len(b.ways) > 0 && !b.refuses, err
}

// start looks again now that the mount is attached, and then goes on looking.
func (b *bypassMonitor) start(fs *mount.FS) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	var known []string
	if b.exposure != nil && !b.fresh {
		known = b.exposure.Keys
	}
	if err := b.finder.Mounted(known); err != nil {
		return err
	}
	var ways bypass.Ways
	var err error
	began := format.Now()
	if b.refuses || (b.exposure == nil && len(b.ways) == 0) {
		ways, err = b.lookPatiently(b.hidden())
	} else {
		ways, err = b.finder.Look(bypass.OpenFiles, b.hidden())
	}
	if err == nil {
		err = b.refusal(ways)
	}
	if err != nil {
		return err
	}
	b.fs = fs
	b.failure = b.follow(ways, began)
	if len(b.ways) > 0 {
		b.volume.Notes = append(b.volume.Notes, describeBypass(b.ways))
	}
	b.loop.Go(b.run)
	b.table, err = bypass.WatchTable(b.tableChanged)
	return err
}

func describeBypass(ways bypass.Ways) string {
	return fmt.Sprintf("recording is incomplete: access through %v goes around the mount; %s", ways, ways.Remedy())
}

func (b *bypassMonitor) run() {
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	var nextLikely, nextFull time.Time
	for {
		select {
		case <-b.stop:
			return
		case now := <-ticker.C:
			switch {
			case b.dropStale():
				if now.After(nextLikely) {
					nextLikely = now.Add(pauseWhileBypassed * b.look(bypass.OpenFiles))
				}
			case now.After(nextFull):
				nextFull = now.Add(pauseAfterFullLook * b.look(bypass.AllMounts))
			case now.After(nextLikely):
				nextLikely = now.Add(pauseAfterLikelyLook * b.look(bypass.LikelyMounts))
			}
		}
	}
}

// dropStale reports whether there is a way around the mount.
func (b *bypassMonitor) dropStale() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.exposure != nil {
		b.fs.DropStale(b.dropUnusedNames)
	}
	b.dropCachesInDoubt()
	return b.isBypassed()
}

// isBypassed needs b.mu.
func (b *bypassMonitor) isBypassed() bool { return b.exposure != nil || len(b.ways) > 0 }

func (b *bypassMonitor) dropUnusedNames() {
	if err := mounts.DropUnusedNames(b.volume.cfg.Dir); err != nil {
		slog.Error("names that are made around the mount may not show in it", "error", err)
	}
}

// look acts on what it finds at a depth, and returns the processor time that the search took.
func (b *bypassMonitor) look(depth bypass.Depth) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.fs == nil || (b.isBypassed() && depth < bypass.AllMounts) {
		return 0
	}
	if b.isBypassed() { // Only the deepest look can show that it is over.
		depth = bypass.OpenFiles
	}
	began := format.Now()
	var ways bypass.Ways
	var err error
	cost := bypass.ProcessorTime(func() { ways, err = b.finder.Look(depth, b.hidden()) })
	if errors.Is(err, bypass.ErrUnmounted) {
		return cost // The volume is stopping.
	}
	if err == nil && (len(ways) > 0 || depth >= bypass.AllMounts) {
		err = b.follow(ways, began)
	}
	b.noteOutcome(err)
	return cost
}

// tableChanged acts on a change to our own namespace.
func (b *bypassMonitor) tableChanged(change bypass.Change) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.isBypassed() { // The gap at the end covers this change too.
		return
	}
	ways, err := b.finder.LookIn(change.Table)
	if err == nil && len(ways) > 0 {
		b.clearAt = min(b.clearAt, change.After)
		b.noteOutcome(b.follow(ways, change.After))
		return
	}
	if change.Undone && b.bare == nil {
		b.cachesInDoubt = true
		b.dropCachesInDoubt()
	}
}

// dropCachesInDoubt makes up for a mount that came and went unseen. That was most likely of
// other files, so feeds get no gap, but the kernel is made to forget what it has cached. It
// needs b.mu.
func (b *bypassMonitor) dropCachesInDoubt() {
	if !b.cachesInDoubt || b.exposure != nil || time.Since(b.cachesDropped) < doubtInterval {
		return
	}
	b.cachesInDoubt = false
	b.cachesDropped = time.Now()
	slog.Info("some mount came and went too quickly to be examined, so the kernel's caches of the volume are dropped")
	b.fs.SetBypassed(true)
	b.fs.DropStale(b.dropUnusedNames)
	b.fs.SetBypassed(false)
}

func (b *bypassMonitor) noteOutcome(err error) {
	if err != nil && b.failure == nil {
		slog.Error("cannot follow the ways around the mount", "error", err)
	}
	b.failure = err
}

// follow brings the mount, the feeds and undo in line with the ways that a look has found.
func (b *bypassMonitor) follow(ways bypass.Ways, began format.Time) error {
	v, earlier := b.volume, b.ways
	if b.bare != nil {
		b.ways = ways.Obstacles()
		if len(earlier) == 0 && len(b.ways) > 0 {
			v.store.Notify(describeBypass(b.ways))
		}
		return nil
	}
	b.ways = ways
	if len(ways) == 0 {
		if b.exposure != nil {
			b.fs.DropStale(b.dropUnusedNames) // A short exposure may have had only one round.
		}
		b.fs.SetBypassed(false)
		if b.exposure != nil {
			if err := v.endExposure(b.exposure); err != nil {
				return err
			}
			v.store.Notify("nothing goes around the mount any more; each feed gets a gap and a rescan")
		}
		b.exposure, b.clearAt = nil, began
		return nil
	}
	b.fs.SetBypassed(true)
	b.fs.DropStale(b.dropUnusedNames)
	if b.exposure == nil {
		b.exposure = &exposure{Since: b.clearAt, Keys: ways.Keys()}
		v.store.Notify(describeBypass(ways))
		return errors.Join(
			b.save(),
			v.log.GapForAll(b.exposure.Since, fmt.Sprintf("access through %v goes around the mount", ways[0])),
			v.undo.Exposed(b.exposure.Since, aroundTheMount),
		)
	}
	if slices.ContainsFunc(ways, func(way bypass.Way) bool { return !slices.Contains(earlier, way) }) {
		slog.Warn(describeBypass(ways))
	}
	if b.failure == nil && slices.Equal(b.exposure.Keys, ways.Keys()) {
		return nil
	}
	b.exposure.Keys = ways.Keys()
	return b.save()
}

func (b *bypassMonitor) save() error {
	return b.volume.store.Update(func(tx store.Tx) error { return exposures.Put(tx, store.Key(0), *b.exposure) })
}

// close ends the looking. An exposure stays stored, for the next start to end.
func (b *bypassMonitor) close() {
	close(b.stop)
	b.loop.Wait()
	if b.table != nil {
		b.table.Close()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fs = nil
}

// bypassMonitor returns nil for a volume that has none.
func (v *Volume) bypassMonitor() *bypassMonitor {
	if m, _ := v.mounted(); m != nil {
		return m.bypass
	}
	return nil
}

// lookForBypasses brings bypassProblems up to date at once.
func (v *Volume) lookForBypasses() {
	if b := v.bypassMonitor(); b != nil {
		b.look(bypass.AllMounts)
	}
}

// warnUndo precedes a rollback. It tells undo of an exposure that has yet to end.
func (v *Volume) warnUndo() error {
	b := v.bypassMonitor()
	if b == nil {
		return nil
	}
	b.look(bypass.AllMounts)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.exposure == nil {
		return nil
	}
	return v.undo.Exposed(b.exposure.Since, aroundTheMount)
}

func (v *Volume) bypassProblems() (problems []string) {
	b := v.bypassMonitor()
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.ways) > 0 {
		problems = append(problems, describeBypass(b.ways))
	}
	if b.failure != nil {
		problems = append(problems, fmt.Sprintf("cannot follow the ways around the mount: %v", b.failure))
	}
	return problems
}
