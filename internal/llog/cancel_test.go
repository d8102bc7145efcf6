package llog_test

import (
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

func TestCancellationIsRemembered(t *testing.T) {
	m, c, all := filled(t, 2, 10, 64)
	must(t, errors.Join(c.Cancel(1, between(1, 4)), c.Cancel(2, between(1, 10)), c.Cancel(9, between(1, 10))))
	c = open(t, m.AfterKill(), llog.Options{})
	if logs := c.Logs(); logs[0].Live != 6 || logs[0].Records != 10 || !logs[0].Swept || logs[1].Live != 10 || logs[1].Swept {
		t.Fatalf("the logs are %+v", logs)
	}
	var asked []llog.Address
	must(t, c.Cancel(1, func(r llog.Record) bool {
		asked = append(asked, r.Address)
		return true
	}))
	wantEqual(t, "records asked about", asked, all[4:10])
	wantRecords(t, c, all[10:])
}

func TestEmptyLogIsRemoved(t *testing.T) {
	m, c, _ := filled(t, 2, 3, 64)
	must(t, c.Cancel(1, between(1, 3)))
	wantEqual(t, "files", names(t, m), []string{log2, "catalog", "catalog.new"})
}

func TestCancellingNothingNewWritesNothing(t *testing.T) {
	m, c, _ := filled(t, 2, 10, 8192)
	must(t, c.Cancel(1, between(2, 8)))
	before := m.Mutations()
	must(t, c.Cancel(1, between(2, 8)))
	if n := m.Mutations() - before; n != 0 {
		t.Errorf("it made %d changes", n)
	}
}

func TestDamagedBitmapCountsAsAllLive(t *testing.T) {
	m, c, all := filled(t, 2, 7, 64)
	must(t, c.Cancel(1, between(1, 1)))
	edit(t, m, log1, func(b []byte) []byte { b[88] = 1; return b })
	c = open(t, m, llog.Options{})
	must(t, c.Cancel(1, between(1, 1)))
	wantRecords(t, c, all)
	wantClean(t, m)
}

func TestSpaceReturns(t *testing.T) {
	dir, err := os.Open(t.TempDir())
	must(t, err)
	defer dir.Close()
	for name, fsys := range map[string]llog.FS{"memory": memfs.New(), "disk": llog.DirFS(dir)} {
		t.Run(name, func(t *testing.T) {
			c := open(t, fsys, llog.Options{})
			all := slices.Concat(add(t, c, 200, 2048), add(t, c, 1, 256<<10), add(t, c, 1, 64))
			must(t, c.Roll(llog.NeedOrdinary))
			for _, step := range []struct {
				first, last uint32
				left        int64
			}{{201, 201, 400 << 10}, {2, 100, 202 << 10}, {101, 200, 2 << 10}} {
				must(t, c.Cancel(1, between(step.first, step.last)))
				if used := c.Logs()[0].Used; used < step.left || used > step.left+32<<10 {
					t.Errorf("%d bytes are used for %d of records", used, step.left)
				}
			}
			must(t, c.Close())
			wantRecords(t, open(t, fsys, llog.Options{}), []llog.Address{all[0], all[201]})
			wantClean(t, fsys)
		})
	}
	wantClean(t, llog.ReadOnlyDirFS(dir))
}

func TestInterruptedPunchIsFinished(t *testing.T) {
	m, c, all := filled(t, 2, 10, 8192)
	must(t, c.Cancel(1, between(2, 5)))
	var crashes []*memfs.FS
	beforeEachChange(t, m, func(memfs.Call) { crashes = append(crashes, m.Clone()) })
	must(t, c.Cancel(1, between(2, 9)))
	for _, left := range crashes {
		c := open(t, left, llog.Options{})
		must(t, c.Cancel(1, between(2, 9)))
		wantRecords(t, c, slices.Concat(all[:1], all[9:]))
		if left.Used() != m.Used() {
			t.Errorf("%d bytes are used, want %d", left.Used(), m.Used())
		}
	}
}

func TestVoidIgnoresRecordsThatAreGone(t *testing.T) {
	m, c, all := filled(t, 3, 6, 8192)
	records := forwards(t, c)
	must(t, errors.Join(c.Drop([]llog.LogID{1}), c.Cancel(2, between(2, 5))))
	must(t, c.Void([]llog.Record{records[0], records[7], records[9], records[11], records[17]}))
	wantRecords(t, c, slices.Concat(all[6:7], all[12:17]))
	wantClean(t, m)
}
