package llog_test

import (
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

// appendAll appends records one by one, none of which may be refused.
func appendAll(t *testing.T, c *llog.Catalog, need llog.Need, n, size int) (addresses []llog.Address) {
	t.Helper()
	for i := range n {
		address, err := c.Append(batchOf(body(i, size)), need)
		must(t, err)
		addresses = append(addresses, address)
	}
	return addresses
}

func TestHeldRecordsAreWrittenOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	for _, need := range []llog.Need{llog.NeedDeletingAnyway, llog.NeedVital} {
		m := memfs.New()
		opts := llog.Options{Reserve: reserveSize, LogSize: 64 << 10}
		c := open(t, m, opts)
		m.SetGreedy(true)
		all := appendAll(t, c, need, 200, 4800) // Twice the reserve.
		wantErr(t, c.Sync(), syscall.ENOSPC)
		_, err := c.Append(batchOf(nil), llog.NeedOrdinary)
		wantErr(t, err, syscall.ENOSPC)
		wantRecords(t, c, all)
		damage, err := c.Check(t.Context(), nil)
		must(t, err)
		wantEqual(t, "damage", damage, nil)

		// Room comes a little at a time.
		m.SetGreedy(false)
		for m.SetCapacity(m.Used()); c.Sync() != nil; m.SetCapacity(m.Used() + 20<<10) {
			must(t, c.Err())
			wantRecords(t, c, all)
		}
		if c.Holding() {
			t.Error("records are still held")
		}
		m = m.AfterPowerFailure(0)
		wantClean(t, m)
		wantRecords(t, open(t, m, opts), all)
	}
}

func TestHeldDeletionsAreBounded(t *testing.T) {
	t.Parallel()
	m := memfs.New()
	c := open(t, m, llog.Options{})
	m.SetGreedy(true)
	const size = 4 << 20
	appendAll(t, c, llog.NeedDeletingAnyway, llog.MaxHeld/size, size)
	_, err := c.Append(batchOf(nil), llog.NeedDeletingAnyway)
	wantErr(t, err, syscall.ENOSPC)
	appendAll(t, c, llog.NeedVital, 1, 64)
}

// A sync that fails drops pages, which no later sync would save.
func TestSyncThatFindsNoRoomLosesNothing(t *testing.T) {
	m, c, all := filled(t, 1, 1, 64)
	all = append(all, add(t, c, 20, 2048)...)
	m.FailAt(1, syscall.ENOSPC)
	wantErr(t, c.Sync(), syscall.ENOSPC)
	must(t, c.Sync())
	wantRecords(t, open(t, m.AfterPowerFailure(0), llog.Options{}), all)
}

func TestOpenAndVoidWorkWhenNoWriteDoes(t *testing.T) {
	m, c, all := filled(t, 2, 2, 64)
	all = append(all, add(t, c, 2, 64)...)
	m = m.AfterKill()
	m.Observe(func(call memfs.Call) {
		if call.Op.Mutates() {
			m.FailAt(1, syscall.ENOSPC)
		}
	})
	c = open(t, m, llog.Options{Reserve: reserveSize})
	records := forwards(t, c)
	must(t, c.Void([]llog.Record{records[0], records[3], records[5]}))
	all = append([]llog.Address{all[1], all[2], all[4]}, appendAll(t, c, llog.NeedVital, 1, 64)...)
	wantRecords(t, c, all)
	m.Observe(nil)
	must(t, c.Sync())
	wantRecords(t, open(t, m.AfterPowerFailure(0), llog.Options{}), all)
}

// The disk fills and empties, so that spares are taken and recycled and records are held.
func TestCrashAtEveryChangeOfAFullDisk(t *testing.T) {
	seeded(t, 2, func(t *testing.T, r *rand.Rand) {
		m := &model{need: llog.NeedVital}
		fsys := memfs.New()
		opts := modelOptions
		opts.Reserve = 16 * 16 << 10
		c := open(t, fsys, opts)
		beforeEachChange(t, fsys, func(memfs.Call) {
			left, files := m.crashed(fsys, r.IntN(3) > 0, r.Uint64())
			files.SetGreedy(r.IntN(2) == 0)
			wantClean(t, files)
			reopened, err := llog.Open(files, opts)
			must(t, err)
			left.adopt(t, reopened)
		})
		held := false
		for step := range 70 {
			fsys.SetGreedy(step%60 < 55)
			var err error
			switch n := r.IntN(10); {
			case n < 7:
				err = m.append(t, c, 64, 32*(100+r.IntN(100)))
			case n < 8:
				err = m.sync(c)
			default:
				err = m.cancel(c, r)
			}
			if !llog.IsFull(err) {
				must(t, err)
			}
			held = held || c.Holding()
		}
		if !held {
			t.Error("no record was held")
		}
	})
}
