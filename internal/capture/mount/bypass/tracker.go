package bypass

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
)

// doubtInterval is the least time between two drops of the caches for mounts that went unseen.
// Some container runtimes make such a mount for each command that they run.
const doubtInterval = 10 * time.Minute

// Caches controls what the kernel remembers of a mount.
type Caches interface {
	// SetBypassed says whether the files can be changed around the mount.
	SetBypassed(bypassed bool)
	// DropStale makes the kernel forget what may have been changed so. It calls dropUnusedNames
	// if the kernel cannot expire all names at once.
	DropStale(dropUnusedNames func())
}

// Exposures is the volume's record of them. capture.Exposures describes the methods.
type Exposures interface {
	Load() (*capture.Exposure, error)
	Begin(e capture.Exposure, reason string) error
	Save(e capture.Exposure) error
	TellUndo(e capture.Exposure) error
	End(e capture.Exposure) error
}

// tracker brings the caches, the feeds and undo in line with what each look has found. It makes no
// look itself, and is not safe for concurrent use.
type tracker struct {
	// exposures is nil if the mount hides only a bare mount point. What is written there is lost to
	// the volume, but changes none of its files, so a way to it is a problem and no exposure.
	exposures       Exposures
	caches          Caches
	dropUnusedNames func()
	notify          func(text string)

	ways     Ways
	exposure *capture.Exposure // nil while there is none
	clearAt  format.Time       // when the last look at all mounts began that found no way; 0 if unknown
	failure  error             // of the last look
	// cachesInDoubt says that a mount has come and gone unseen since cachesDropped.
	cachesInDoubt bool
	cachesDropped time.Time
}

func (t *tracker) isBypassed() bool { return t.exposure != nil || len(t.ways) > 0 }

// found takes the outcome of a look that began at a time. Only a look at all mounts may find none.
func (t *tracker) found(ways Ways, began format.Time) {
	earlier := t.ways
	t.ways = ways
	switch {
	case t.exposures == nil:
		t.ways = ways.Obstacles()
		if len(earlier) == 0 && len(t.ways) > 0 {
			t.notify(t.ways.problem())
		}
		t.setFailure(nil)
	case len(ways) == 0:
		t.setFailure(t.endExposure(began))
	case t.exposure == nil:
		t.setFailure(t.beginExposure())
	default:
		t.setFailure(t.continueExposure(earlier))
	}
}

func (t *tracker) beginExposure() error {
	t.caches.SetBypassed(true)
	t.caches.DropStale(t.dropUnusedNames)
	t.exposure = &capture.Exposure{Since: t.clearAt, Keys: t.ways.Keys()}
	t.notify(t.ways.problem())
	return t.exposures.Begin(*t.exposure, fmt.Sprintf("access through %v goes around the mount", t.ways[0]))
}

func (t *tracker) continueExposure(earlier Ways) error {
	t.caches.SetBypassed(true)
	t.caches.DropStale(t.dropUnusedNames)
	if slices.ContainsFunc(t.ways, func(way Way) bool { return !slices.Contains(earlier, way) }) {
		slog.Warn(t.ways.problem())
	}
	if t.failure == nil && slices.Equal(t.exposure.Keys, t.ways.Keys()) {
		return nil
	}
	t.exposure.Keys = t.ways.Keys()
	return t.exposures.Save(*t.exposure)
}

// endExposure leaves the exposure for the next look to end, if it fails.
func (t *tracker) endExposure(clearAt format.Time) error {
	if t.exposure != nil {
		t.caches.DropStale(t.dropUnusedNames) // A short exposure may have had only one round of that.
	}
	t.caches.SetBypassed(false)
	if t.exposure != nil {
		if err := t.exposures.End(*t.exposure); err != nil {
			return err
		}
		t.notify("nothing goes around the mount any more; each feed gets a gap and a rescan")
	}
	t.exposure = nil
	t.clearAt = clearAt
	return nil
}

// missedAMount is for a mount that came and went unseen. That was most likely of other files, so
// feeds get no gap, but the kernel is made to forget what it has cached.
func (t *tracker) missedAMount(now time.Time) {
	t.cachesInDoubt = t.exposures != nil
	t.dropStale(now)
}

// dropStale must be called every few seconds.
func (t *tracker) dropStale(now time.Time) {
	if t.exposure != nil {
		t.caches.DropStale(t.dropUnusedNames)
		return
	}
	if !t.cachesInDoubt || now.Sub(t.cachesDropped) < doubtInterval {
		return
	}
	t.cachesInDoubt = false
	t.cachesDropped = now
	slog.Info("some mount came and went too quickly to be examined, so the kernel's caches of the volume are dropped")
	t.caches.SetBypassed(true)
	t.caches.DropStale(t.dropUnusedNames)
	t.caches.SetBypassed(false)
}

func (t *tracker) setFailure(err error) {
	if err != nil && t.failure == nil {
		slog.Error("cannot follow the ways around the mount", "error", err)
	}
	t.failure = err
}

func (t *tracker) problems() (problems []string) {
	if len(t.ways) > 0 {
		problems = append(problems, t.ways.problem())
	}
	if t.failure != nil {
		problems = append(problems, fmt.Sprintf("cannot follow the ways around the mount: %v", t.failure))
	}
	return problems
}

func (ways Ways) problem() string {
	return fmt.Sprintf("recording is incomplete: access through %v goes around the mount; %s", ways, ways.Remedy())
}
