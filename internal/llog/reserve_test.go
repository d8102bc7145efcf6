package llog_test

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

const reserveSize = 512 << 10

// fillUp appends until the disk is full, and returns the addresses it got.
func fillUp(t *testing.T, c *llog.Catalog, need llog.Need) (addresses []llog.Address) {
	t.Helper()
	for {
		address, err := c.Append(batchOf(body(0, 64), body(0, 4800)), need)
		if err != nil {
			wantErr(t, err, syscall.ENOSPC)
			must(t, c.Err())
			return addresses
		}
		addresses = append(addresses, address, address+1)
	}
}

// countSpares returns how many files of the reserve are whole.
func countSpares(t *testing.T, m *memfs.FS) (count int) {
	t.Helper()
	for _, name := range names(t, m) {
		if strings.HasPrefix(name, "reserve") && len(read(t, m, name)) == reserveSize/16 {
			count++
		}
	}
	return count
}

func dropAll(t *testing.T, c *llog.Catalog) {
	t.Helper()
	var ids []llog.LogID
	for _, log := range c.Logs() {
		ids = append(ids, log.ID)
	}
	must(t, c.Drop(ids))
}

func TestEachNeedDigsDeeper(t *testing.T) {
	t.Parallel()
	for _, logSize := range []int64{0, 40 << 10} {
		m := memfs.New()
		opts := llog.Options{Reserve: reserveSize, LogSize: logSize}
		c := open(t, m, opts)
		m.SetGreedy(true)
		var all []llog.Address
		for need, left := range []int{llog.NeedOrdinary: 8, llog.NeedFreeing: 6, llog.NeedDeleting: 2} {
			added := fillUp(t, c, llog.Need(need))
			if got := countSpares(t, m); got != left || len(added) == 0 || c.ReserveWhole() {
				t.Fatalf("need %d added %d records and left %d spares, want %d", need, len(added), got, left)
			}
			all = append(all, added...)
			if need > 0 { // The last log has room for this, but belongs to a deeper need.
				_, err := c.Append(batchOf(nil), llog.Need(need-1))
				wantErr(t, err, syscall.ENOSPC)
			}
		}
		must(t, c.Sync())

		// The full disk can still be opened, and emptied.
		m = m.AfterPowerFailure(0)
		wantClean(t, m)
		c = open(t, m, opts)
		wantRecords(t, c, all)
		if c.FillReserve() || c.Holding() {
			t.Fatal("the reserve is whole on a full disk, or opening needed room")
		}
		must(t, c.Roll(llog.NeedVital))
		dropAll(t, c)
		wantRecords(t, c, nil)
		m.SetGreedy(false)
		if !c.FillReserve() || !c.ReserveWhole() {
			t.Fatal("the reserve was not restored")
		}
		wantClean(t, m)
	}
}

func TestDroppedLogsRestoreTheReserveWithoutFreeingABlock(t *testing.T) {
	t.Parallel()
	m := memfs.New()
	c := open(t, m, llog.Options{Reserve: reserveSize})
	m.SetGreedy(true)
	for range 10 {
		if added := fillUp(t, c, llog.NeedDeleting); len(added) < 13*2*4 {
			t.Fatalf("the reserve took only %d records", len(added))
		}
		dropAll(t, c)
	}
	wantClean(t, m)
}

func TestCatalogGrowsByABlockOnAFullDisk(t *testing.T) {
	t.Parallel()
	m := memfs.New()
	c := open(t, m, llog.Options{Reserve: reserveSize})
	for range 120 { // The first block of the catalog names 128.
		add(t, c, 1, 64)
		must(t, c.Roll(llog.NeedOrdinary))
	}
	m.SetGreedy(true)
	fillUp(t, c, llog.NeedDeleting)
	if got := countSpares(t, m); got != 2 {
		t.Errorf("%d spares could not be used", got-2)
	}
	wantClean(t, m)
}

func TestSpareFindsRoomInAFullDirectory(t *testing.T) {
	m := memfs.New()
	c := open(t, m, llog.Options{Reserve: reserveSize})
	m.SetGreedy(true)
	m.Observe(func(call memfs.Call) {
		if call.Op == memfs.OpRename && countSpares(t, m.Clone()) == 16 {
			m.FailAt(1, syscall.ENOSPC)
		}
	})
	wantRecords(t, c, add(t, c, 3, 64))
	wantClean(t, m)
}

func TestRollOnAFullDiskDoesNoHarm(t *testing.T) {
	for free := int64(0); free < 20<<10; free += 4096 {
		m, c, all := filled(t, 1, 1, 64)
		m.SetCapacity(m.Used() + free)
		wantErr(t, c.Roll(llog.NeedVital), syscall.ENOSPC)
		wantRecords(t, c, append(all, add(t, c, 1, 64)...))
		if slices.Contains(names(t, m), log2) {
			t.Error("the attempt left its log behind")
		}
		wantClean(t, m)
	}
}

func TestSparseSpareIsMadeAnew(t *testing.T) {
	m := memfs.New()
	open(t, m, llog.Options{Reserve: reserveSize})
	used := m.Used()
	f, err := m.Open("reserve-000000003")
	must(t, err)
	must(t, f.Punch(0, 8192))
	open(t, m, llog.Options{Reserve: reserveSize})
	if m.Used() != used {
		t.Errorf("%d bytes are used, want %d", m.Used(), used)
	}
}

func TestReserveOfOneFileBecomesSpares(t *testing.T) {
	m, _, all := filled(t, 1, 3, 64)
	must(t, llog.ReplaceFile(m, "reserve", make([]byte, reserveSize)))
	m.SetCapacity(m.Used())
	c := open(t, m, llog.Options{Reserve: reserveSize})
	if got := countSpares(t, m); got < 15 || slices.Contains(names(t, m), "reserve") {
		t.Errorf("there are %d spares among %q", got, names(t, m))
	}
	wantRecords(t, c, append(all, add(t, c, 4, 4800)...))
}
