package llog_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

// seeded runs a test once for each seed below n.
func seeded(t *testing.T, n uint64, test func(*testing.T, *rand.Rand)) {
	t.Parallel()
	for seed := range n {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			test(t, rand.New(rand.NewPCG(seed, 0)))
		})
	}
}

// beforeEachChange calls crash at every point where a crash leaves something new.
func beforeEachChange(t *testing.T, fsys *memfs.FS, crash func(memfs.Call)) {
	fsys.Observe(func(call memfs.Call) {
		if call.Op.Mutates() {
			passed := false
			defer func() {
				if !passed {
					t.Logf("crashed before change %d, %v", fsys.Mutations()+1, call)
				}
			}()
			crash(call)
			passed = true
		}
	})
}

// workload creates a catalog and makes random calls, up to the first error.
func workload(t *testing.T, m *model, fsys *memfs.FS, r *rand.Rand, steps int) (*llog.Catalog, error) {
	c, err := llog.Open(fsys, modelOptions)
	for i := 0; i < steps && err == nil; i++ {
		err = m.step(t, c, fsys, r)
	}
	return c, err
}

func TestCrashAtEveryChange(t *testing.T) {
	seeded(t, 2, func(t *testing.T, r *rand.Rand) {
		m := &model{}
		fsys := memfs.New()
		luck := rand.New(rand.NewPCG(r.Uint64(), 0))
		beforeEachChange(t, fsys, func(call memfs.Call) {
			killed, left := m.crashed(fsys, false, 0)
			killed.survives(t, left, luck.Uint64())
			failures := 1
			if call.Op == memfs.OpSync || call.Op == memfs.OpSyncDir {
				failures = 3 // The most is at stake just before a sync.
			}
			for range failures {
				failed, left := m.crashed(fsys, true, luck.Uint64())
				must(t, failed.reopen(t, left).Close())
			}
		})
		_, err := workload(t, m, fsys, r, 40)
		must(t, err)
	})
}

// One catalog lives through many crashes, and each recovery is itself crashed at
// every change.
func TestCrashDuringRecovery(t *testing.T) {
	seeded(t, 4, func(t *testing.T, r *rand.Rand) {
		m := &model{}
		fsys := memfs.New()
		for range 12 {
			beforeEachChange(t, fsys, func(memfs.Call) {
				again, left := m.crashed(fsys, r.IntN(3) > 0, r.Uint64())
				must(t, again.reopen(t, left).Close())
			})
			c := m.reopen(t, fsys)
			fsys.Observe(nil)
			fsys.CrashAt(1 + r.IntN(30))
			for !fsys.Crashed() {
				if err := m.step(t, c, fsys, r); !fsys.Crashed() {
					must(t, err)
				}
			}
			m, fsys = m.crashed(fsys, r.IntN(2) == 0, r.Uint64())
		}
	})
}

func TestErrorAtEveryCall(t *testing.T) {
	seeded(t, 1, func(t *testing.T, r *rand.Rand) {
		const steps = 24
		seed := r.Uint64()
		sound := memfs.New()
		_, err := workload(t, &model{}, sound, rand.New(rand.NewPCG(seed, 0)), steps)
		must(t, err)
		for n := 1; n <= sound.Calls(); n++ {
			m := &model{shaky: true}
			fsys := memfs.New()
			fsys.FailAt(n, []error{syscall.EIO, syscall.EIO, syscall.ENOSPC}[r.IntN(3)])
			c, _ := workload(t, m, fsys, rand.New(rand.NewPCG(seed, 0)), steps)
			if c != nil {
				carryOn(t, m, c, fsys, r)
			}
			failed, left := m.crashed(fsys, true, r.Uint64())
			must(t, failed.reopen(t, left).Close())
			m.survives(t, fsys, r.Uint64())
		}
	})
}

// carryOn requires that after an error a catalog either works or accepts nothing.
func carryOn(t *testing.T, m *model, c *llog.Catalog, fsys *memfs.FS, r *rand.Rand) {
	t.Helper()
	defer c.Close()
	if c.Err() == nil {
		must(t, m.cancel(c, r))
		must(t, m.append(t, c, 64))
		must(t, m.sync(c))
		return
	}
	before := fsys.Mutations()
	_, err := c.Append(batchOf(body(0, 32)), llog.NeedVital)
	for _, err := range []error{err, c.Sync(), c.Roll(llog.NeedVital), c.Cancel(1, between(1, 1)), c.Drop([]llog.LogID{1})} {
		wantErr(t, err, syscall.EIO)
	}
	if fsys.Mutations() != before {
		t.Fatal("a failed log went on writing")
	}
}

func TestErrorAtEveryCallOfRecovery(t *testing.T) {
	seeded(t, 2, func(t *testing.T, r *rand.Rand) {
		m := &model{shaky: true}
		fsys := memfs.New()
		c, err := workload(t, m, fsys, r, 15)
		must(t, err)
		must(t, m.append(t, c, 2048, 2048))
		sound := fsys.Clone()
		open(t, sound, modelOptions)
		for n := 1; n <= sound.Calls(); n++ {
			killed, left := m.crashed(fsys, false, 0)
			left.FailAt(n, syscall.EIO)
			_, err := llog.Open(left, modelOptions)
			wantErr(t, err, syscall.EIO)
			killed.survives(t, left, r.Uint64())
		}
	})
}

// Few crashes of a random workload fall between the steps of one Cancel or Void,
// so these get many more.
func TestCrashWhilePatching(t *testing.T) {
	seeded(t, 1, func(t *testing.T, r *rand.Rand) {
		m := &model{}
		fsys := memfs.New()
		c := m.reopen(t, fsys)
		must(t, m.append(t, c, 64, 9600, 9600, 9600, 9600, 64, 64))
		must(t, c.Roll(llog.NeedOrdinary))
		must(t, m.sync(c))
		records := forwards(t, c)
		beforeEachChange(t, fsys, func(memfs.Call) {
			for range 8 {
				failed, left := m.crashed(fsys, true, r.Uint64())
				must(t, failed.reopen(t, left).Close())
			}
			for range 3 {
				killed, left := m.crashed(fsys, false, 0)
				killed.survives(t, left, r.Uint64())
			}
		})
		for _, last := range []uint32{4, 5} {
			for i := range last - 1 {
				m.entries[i+1].fate = cancelled
			}
			must(t, c.Cancel(1, between(2, last)))
		}
		m.entries[6].fate = voiding
		must(t, c.Void(records[6:]))
	})
}

// The bitmap of a small log lies in the header's first sector, where it cannot tear.
func TestCrashWhileWritingALongBitmap(t *testing.T) {
	seeded(t, 1, func(t *testing.T, r *rand.Rand) {
		fsys := memfs.New()
		c := open(t, fsys, llog.Options{})
		_, err := c.Append(batchOf(slices.Repeat([][]byte{nil}, 3500)...), llog.NeedOrdinary)
		must(t, err)
		must(t, c.Roll(llog.NeedOrdinary))
		must(t, c.Cancel(1, between(3400, 3400)))
		open(t, fsys, llog.Options{}) // Syncs the first bitmap's claim.
		crash := func(memfs.Call) {
			for range 12 {
				wantClean(t, fsys.Clone().AfterPowerFailure(r.Uint64()))
			}
		}
		beforeEachChange(t, fsys, crash)
		must(t, c.Cancel(1, between(3450, 3450)))
		crash(memfs.Call{})
	})
}

func TestRefusedBatchNeverComesBack(t *testing.T) {
	fsys, c, accepted := filled(t, 1, 1, 64)
	fsys.SetCapacity(fsys.Used())
	_, err := c.Append(batchOf(body(1, 64), body(2, 8192)), llog.NeedOrdinary)
	wantErr(t, err, syscall.ENOSPC)
	for seed := range uint64(60) {
		wantRecords(t, open(t, fsys.AfterPowerFailure(seed), llog.Options{}), accepted)
	}
}
