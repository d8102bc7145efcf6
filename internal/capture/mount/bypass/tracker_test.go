package bypass

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/internal/capture"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

// recorder stands in for a mount's caches and a volume's exposures.
type recorder struct {
	calls  []string
	endErr error
}

func (r *recorder) note(format string, args ...any) error {
	r.calls = append(r.calls, fmt.Sprintf(format, args...))
	return nil
}

// take returns the calls since the last take.
func (r *recorder) take() string {
	calls := strings.Join(r.calls, ", ")
	r.calls = nil
	return calls
}

func (r *recorder) SetBypassed(bypassed bool)        { _ = r.note("bypassed %v", bypassed) }
func (r *recorder) DropStale(func())                 { _ = r.note("drop") }
func (r *recorder) Load() (*capture.Exposure, error) { return nil, nil }
func (r *recorder) TellUndo(capture.Exposure) error  { return nil }
func (r *recorder) Save(e capture.Exposure) error    { return r.note("save %v", e.Keys) }

func (r *recorder) Begin(e capture.Exposure, _ string) error { return r.note("begin %d", e.Since) }

func (r *recorder) End(e capture.Exposure) error {
	_ = r.note("end %d", e.Since)
	return r.endErr
}

func newTracker() (*tracker, *recorder) {
	r := &recorder{}
	return &tracker{exposures: r, caches: r, notify: func(string) {}}, r
}

var aBind = Way{Kind: Mount, Path: "/mnt"}

func TestBothGapsReachBackToTheLastClearLook(t *testing.T) {
	tracker, r := newTracker()
	tracker.found(nil, 10)
	r.take()
	tracker.found(Ways{aBind}, 20)
	mt.Equal(t, "at first sight", r.take(), "bypassed true, drop, begin 10")
	tracker.found(Ways{aBind, {Kind: Overlay, Key: "key"}}, 30)
	mt.Equal(t, "with a second way", r.take(), "bypassed true, drop, save [key]")

	r.endErr = syscall.ENOSPC
	tracker.found(nil, 40)
	mt.Equal(t, "problems while the end cannot be recorded", len(tracker.problems()), 1)
	r.take()
	r.endErr = nil
	tracker.found(nil, 50)
	mt.Equal(t, "at the end", r.take(), "drop, bypassed false, end 10")
	mt.Equal(t, "problems afterwards", len(tracker.problems()), 0)
}

func TestAWayToABareMountPointIsOnlyAProblem(t *testing.T) {
	tracker, r := newTracker()
	tracker.exposures = nil
	tracker.found(Ways{aBind}, 10)
	mt.Equal(t, "problems", len(tracker.problems()), 1)
	tracker.found(Ways{{Kind: TopLevel}}, 20)
	mt.Equal(t, "problems with the top level of btrfs", len(tracker.problems()), 0)
	tracker.missedAMount(time.Now())
	mt.Equal(t, "calls", r.take(), "")
}

func TestMissedMountsDropTheCachesOnlySoOften(t *testing.T) {
	const drop = "bypassed true, drop, bypassed false"
	tracker, r := newTracker()
	start := time.Now()
	tracker.missedAMount(start)
	mt.Equal(t, "the first", r.take(), drop)
	tracker.missedAMount(start.Add(time.Second))
	mt.Equal(t, "the second", r.take(), "")
	tracker.dropStale(start.Add(doubtInterval))
	mt.Equal(t, "once the interval is over", r.take(), drop)
	tracker.dropStale(start.Add(3 * doubtInterval))
	mt.Equal(t, "with no more of them", r.take(), "")
}
