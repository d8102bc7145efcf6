package llog_test

import (
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

const reserveSize = 512 << 10

// fillUp appends until the disk is full, and returns the cookies it got.
func fillUp(t *testing.T, c *llog.Catalog, need llog.Need) (cookies []llog.Cookie) {
	t.Helper()
	for {
		cookie, err := c.Append(batchOf(body(0, 64), body(0, 4800)), need)
		if err != nil {
			wantErr(t, err, syscall.ENOSPC)
			must(t, c.Err())
			return cookies
		}
		cookies = append(cookies, cookie, cookie+1)
	}
}

func TestEachNeedDigsDeeper(t *testing.T) {
	t.Parallel()
	for _, logSize := range []int64{0, 40 << 10} {
		m := memfs.New()
		opts := llog.Options{Reserve: reserveSize, LogSize: logSize}
		c := open(t, m, opts)
		m.SetCapacity(m.Used())
		var all []llog.Cookie
		for need, left := range []int{llog.NeedOrdinary: reserveSize / 2, llog.NeedFreeing: reserveSize / 8, llog.NeedVital: reserveSize / 16} {
			added := fillUp(t, c, llog.Need(need))
			if got := len(read(t, m, "reserve")); got != left || len(added) == 0 || c.ReserveWhole() {
				t.Fatalf("need %d added %d records and left %d bytes, want %d", need, len(added), got, left)
			}
			all = append(all, added...)
		}
		must(t, c.Sync())

		// The full disk can still be opened, and emptied.
		m = m.AfterPowerFailure(0)
		c = open(t, m, opts)
		wantRecords(t, c, all)
		if c.FillReserve() {
			t.Fatal("a full disk had room for the reserve")
		}
		must(t, c.Roll(llog.NeedVital))
		for _, log := range c.Logs() {
			must(t, c.Cancel(log.ID, between(1, llog.MaxIndex)))
		}
		wantRecords(t, c, nil)
		m.SetCapacity(m.Used() + reserveSize - int64(len(read(t, m, "reserve"))))
		if !c.FillReserve() || !c.ReserveWhole() {
			t.Fatal("the reserve was not restored")
		}
		wantClean(t, m)
	}
}

func TestRollOnAFullDiskDoesNoHarm(t *testing.T) {
	for free := int64(0); free < 20<<10; free += 4096 {
		m, c, all := filled(t, 1, 1, 64)
		used := m.Used()
		m.SetCapacity(used + free)
		wantErr(t, c.Roll(llog.NeedVital), syscall.ENOSPC)
		wantRecords(t, c, append(all, add(t, c, 1, 64)...))
		if m.Used() != used {
			t.Errorf("the attempt took %d bytes", m.Used()-used)
		}
	}
}

func TestSparseReserveIsMadeAnew(t *testing.T) {
	m := memfs.New()
	open(t, m, llog.Options{Reserve: reserveSize})
	used := m.Used()
	f, err := m.Open("reserve")
	must(t, err)
	must(t, f.Punch(0, reserveSize/2))
	open(t, m, llog.Options{Reserve: reserveSize})
	if m.Used() != used {
		t.Errorf("%d bytes are used, want %d", m.Used(), used)
	}
}
