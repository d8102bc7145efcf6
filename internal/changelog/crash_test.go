package changelog

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
	"github.com/llfeed/llfeed/internal/tree"
)

// mishap is what befell a log, and so what its recovery may lack.
type mishap struct {
	what string
	// exact says that every operation has its entry. Otherwise a gap stands for the last ones.
	exact bool
	// gapless says that the tree never lay open, so nothing calls for a gap.
	gapless bool
	// acksKept says that no acknowledgement that returned is lost.
	acksKept bool
}

func operationsOf(entries []format.Entry, mask format.Mask) (lines []string) {
	for _, e := range entries {
		if e.Type != format.TypeAdmin && e.Flags&format.FlagRescan == 0 && e.Mask()&mask != 0 {
			lines = append(lines, fmt.Sprint(e.Type, " ", tree.Base(e.OldPath), " ", tree.Base(e.Path), " ", e.FID))
		}
	}
	return lines
}

// verify recovers on fs, and holds each feed against what happened and what was seen.
func (w *world) verify(fs *memfs.FS, now Circumstances, m mishap) {
	w.t.Helper()
	l, err := w.restart(fs, now)
	for i := 0; err == nil && i < len(w.readers); i++ {
		err = w.verifyFeed(l, l.consumers.all[i], w.readers[i], m)
	}
	if err == nil {
		var damage []llog.Damage
		if damage, err = l.Check(w.t.Context(), &Census{}); len(damage) > 0 {
			err = &damage[0]
		}
	}
	if err != nil {
		w.t.Fatalf("%s: %v", m.what, err)
	}
}

func (w *world) verifyFeed(l *Log, c *Consumer, r worldReader, m mishap) error {
	acked := l.Position(c).Acked
	if acked > r.acking || (m.acksKept && acked < r.acked) {
		return fmt.Errorf("%s is acknowledged up to %d, not %d", c.Name, acked, r.acked)
	}
	pending, err := pendingEntries(l, c)
	if err != nil {
		return err
	}
	all := slices.Concat(r.seen[:acked], pending)
	if len(all) < len(r.seen) || !slices.Equal(all[:len(r.seen)], r.seen) {
		return fmt.Errorf("%s has changed entries that were seen", c.Name)
	}
	for i, e := range all {
		if e.Seq != format.Seq(i+1) || e.Epoch < all[max(i-1, 0)].Epoch {
			return fmt.Errorf("%s has entry %d of epoch %d in place %d", c.Name, e.Seq, e.Epoch, i+1)
		}
	}
	got := operationsOf(all, c.Policy.Mask)
	want := operationsOf(w.done, c.Policy.Mask)
	least := len(operationsOf(w.done[:w.committed], c.Policy.Mask))
	if m.exact {
		least = len(want)
	}
	if len(got) < least || len(got) > len(want) || !slices.Equal(got, want[:len(got)]) {
		return fmt.Errorf("%s has %q, want at least %d of %q", c.Name, got, least, want)
	}
	if m.gapless {
		return unexpectedGap(all)
	}
	if len(got) < len(want) {
		wanted := slices.DeleteFunc(slices.Clone(w.done), func(e format.Entry) bool { return e.Mask()&c.Policy.Mask == 0 })
		return w.wantRescan(all[len(r.seen):], wanted[len(got):])
	}
	return nil
}

func unexpectedGap(entries []format.Entry) error {
	for _, e := range entries {
		if e.Event == format.EventGap && e.Reason != "the server was stopped" {
			return fmt.Errorf("entry %d is a gap: %s", e.Seq, e.Reason)
		}
	}
	return nil
}

// wantRescan wants the entries to end in whole rescans, which report every name that
// is left of those that the missed operations gave.
func (w *world) wantRescan(entries, missed []format.Entry) error {
	reported := map[string]bool{}
	gap := false
	for _, e := range slices.Backward(entries) {
		if e.Type != format.TypeAdmin && e.Flags&format.FlagRescan == 0 {
			break
		}
		reported[e.Path] = true
		gap = gap || e.Event == format.EventGap
	}
	if !gap || entries[len(entries)-1].Event != format.EventGapEnd {
		return errors.New("operations are missing, and there is no gap")
	}
	for _, e := range missed {
		if name := tree.Base(e.Path); slices.Contains(w.names, name) && !reported[e.Path] {
			return fmt.Errorf("the rescan lacks %s", name)
		}
	}
	return nil
}

// atEachChange calls visit before each write or sync, with a copy of the files.
func atEachChange(fs *memfs.FS, visit func(step string, copied *memfs.FS)) {
	fs.Observe(func(call memfs.Call) {
		// A crash among the many calls that grow the reserve leaves nothing of note.
		growing := strings.HasPrefix(call.Name, "reserve") && call.Op != memfs.OpWrite && call.Op != memfs.OpRename
		if call.Op.Mutates() && !growing {
			step := fmt.Sprintf("change %d, %s %s", fs.Mutations()+1, call.Op, call.Name)
			onOwnGoroutine(func() { visit(step, fs.Clone()) })
		}
	})
}

// onOwnGoroutine keeps the locks of a log that work opens apart from those that the caller holds
// of another, which the check of the lock order could not tell from each other.
func onOwnGoroutine(work func()) {
	returned := false
	var running sync.WaitGroup
	running.Go(func() {
		work()
		returned = true
	})
	running.Wait()
	if !returned { // It has called t.Fatal.
		runtime.Goexit()
	}
}

func withAndWithoutSync(t *testing.T, test func(t *testing.T, scratch string, sync bool)) {
	logger := slog.Default()
	slog.SetDefault(slog.New(slog.DiscardHandler))
	defer slog.SetDefault(logger)
	for _, sync := range []bool{false, true} {
		t.Run(fmt.Sprint("sync=", sync), func(t *testing.T) { test(t, mounttest.Scratch(t), sync) })
	}
}

func TestCrashAtEveryChange(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		var seed uint64
		atEachChange(w.fs, func(step string, fs *memfs.FS) {
			w.verify(fs.AfterKill(), afterKill, mishap{what: "kill at " + step, exact: true, gapless: true, acksKept: true})
			seed++
			w.verify(fs.AfterPowerFailure(seed), secondBoot, mishap{what: "power failure at " + step, exact: sync, gapless: sync})
		})
		mounttest.Check(t, w.work())
		if logs := w.log.catalog.Logs(); logs[0].Used >= logs[0].Size {
			t.Errorf("the work punched no hole: %+v", logs[0])
		}
	})
}

func TestCrashDuringRecovery(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		var seed uint64
		again := func(first string, fs *memfs.FS, now Circumstances, exact bool) {
			atEachChange(fs, func(step string, fs *memfs.FS) {
				seed++
				w.verify(fs.AfterKill(), now, mishap{what: first + ", then a kill at " + step, exact: exact, gapless: now.Covered})
				w.verify(fs.AfterPowerFailure(seed), Circumstances{Boot: "third"},
					mishap{what: first + ", then a power failure at " + step, exact: sync, gapless: sync})
			})
			_, err := w.restart(fs, now)
			mounttest.Check(t, err)
		}
		// The first crash comes just after every fourth operation, whose intent is then open.
		next := 1
		atEachChange(w.fs, func(step string, fs *memfs.FS) {
			if len(w.done) == next {
				next += 4
				seed++
				again("kill at "+step, fs.AfterKill(), afterKill, true)
				again("power failure at "+step, fs.AfterPowerFailure(seed), secondBoot, sync)
			}
		})
		mounttest.Check(t, w.work())
	})
}

func TestErrorAtEveryCall(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		for n := 1; ; n++ {
			w := newWorld(t, scratch, sync)
			failure := []error{syscall.EIO, syscall.ENOSPC}[n%2]
			before := w.fs.Calls()
			if sync { // So each call meets both errors, as far as the two runs are alike.
				failure = []error{syscall.ENOSPC, syscall.EIO}[n%2]
			}
			w.fs.FailAt(n, failure)
			if err := w.work(); w.fs.Calls() < before+n {
				mounttest.Check(t, err)
				return
			}
			if w.log != nil && w.log.Err() != nil {
				done := len(w.done)
				if w.create() == nil || len(w.done) != done || w.commit() == nil {
					t.Fatalf("%v at call %d: a log that has failed lets an operation through", failure, n)
				}
			}
			what := fmt.Sprintf("%v at call %d", failure, n)
			w.verify(w.fs.AfterKill(), afterKill, mishap{what: what, acksKept: true})
			w.verify(w.fs.AfterPowerFailure(uint64(n)), secondBoot, mishap{what: what + ", then a power failure"})
		}
	})
}
