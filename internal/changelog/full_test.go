package changelog

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

// No block and no inode is ever free, for the work or for any recovery.
func TestCrashAtEveryChangeOfAFullDisk(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		w.fs.SetGreedy(true)
		var seed uint64
		atEachChange(w.fs, func(step string, fs *memfs.FS) {
			w.verify(fs.AfterKill(), afterKill, mishap{what: "kill at " + step, exact: true, gapless: true, acksKept: true})
			seed++
			w.verify(fs.AfterPowerFailure(seed), secondBoot, mishap{what: "power failure at " + step, exact: sync, gapless: sync})
		})
		mounttest.Check(t, w.work())
	})
}

func refuseEveryWrite(fs *memfs.FS) {
	fs.Observe(func(call memfs.Call) {
		if call.Op.Mutates() && call.Op != memfs.OpRemove {
			fs.FailAt(1, syscall.ENOSPC)
		}
	})
}

func TestDiskThatRefusesEveryWrite(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		mounttest.Check(t, errors.Join(w.create(), w.create(), w.create(), w.commit(), w.consume(), w.link()))
		refuseEveryWrite(w.fs)
		created := w.create()
		acked := w.log.Ack(w.log.consumers.all[0], 3, 0)
		if !llog.IsFull(created) || acked != nil {
			t.Fatalf("creating gave %v, and acknowledging %v", created, acked)
		}
		w.readers[0].acking = 3
		mounttest.Check(t, errors.Join(w.unlink(), w.unlink()))
		if err := w.commit(); !llog.IsFull(err) {
			t.Fatalf("committing gave %v", err)
		}

		killed := w.fs.Clone()
		refuseEveryWrite(killed)
		l, err := w.open(killed, afterKill, worldConsumers())
		mounttest.Check(t, err)
		mounttest.Check(t, l.Close(1))
		w.verify(killed.AfterKill(), afterKill, mishap{what: "a kill and a stop while records were held"})

		w.fs.Observe(nil)
		mounttest.Check(t, errors.Join(w.commit(), w.log.Reclaim(), w.create()))
		if problems := w.log.Problems(); len(problems) > 0 {
			t.Errorf("there is room, and yet: %q", problems)
		}
		w.verify(w.fs.AfterKill(), afterKill, mishap{what: "a kill after that", exact: true, gapless: true, acksKept: true})
	})
}

func TestWaitingForRoomWritesNothing(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		w.log.SetAttached(w.log.consumers.all[0], true) // Its reader is stuck.
		w.fs.SetGreedy(true)
		for w.create() == nil {
			continue
		}
		mounttest.Check(t, errors.Join(w.commit(), w.log.Reclaim()))
		end := w.log.catalog.End()
		mounttest.Check(t, errors.Join(w.log.Reclaim(), w.commit()))
		if now := w.log.catalog.End(); now != end {
			t.Errorf("the log has grown from %v to %v", end, now)
		}
	})
}

// With --sync, a run file that came back would tell the next start that nothing is missing.
func TestWithdrawnRunStaysAwayAfterAPowerFailure(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		mounttest.Check(t, errors.Join(w.create(), w.commit()))
		w.fs.Observe(func(call memfs.Call) {
			if call.Op == memfs.OpWrite {
				w.fs.FailAt(1, syscall.ENOSPC)
			}
		})
		mounttest.Check(t, w.unlink())
		w.fs.Observe(nil)
		for seed := range uint64(8) {
			last, err := loadRun(w.fs.Clone().AfterPowerFailure(seed))
			mounttest.Check(t, err)
			if last.Boot != "" {
				t.Fatalf("the next start finds %+v", last)
			}
		}
	})
}

func TestProblemsNameWhatHelps(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w := newWorld(t, scratch, sync)
		says := func(text string) bool { return strings.Contains(strings.Join(w.log.Problems(), "\n"), text) }
		mounttest.Check(t, errors.Join(w.create(), w.commit()))

		// This follows a sync of the tree that finds no room, while the log's disk has some.
		w.log.committer.postpone(nil, false)
		if !says("feeds get no new entries") {
			t.Errorf("commits fail, and the problems are %q", w.log.Problems())
		}
		mounttest.Check(t, w.commit())
		if problems := w.log.Problems(); len(problems) > 0 {
			t.Errorf("a commit has succeeded, and yet: %q", problems)
		}

		refuseEveryWrite(w.fs)
		mounttest.Check(t, w.unlink())
		if !says("held in memory") || says("consume") {
			t.Errorf("consuming frees nothing while entries are held, and the problems are %q", w.log.Problems())
		}
	})
}
