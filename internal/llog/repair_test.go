package llog_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

func repair(t *testing.T, m, keep *memfs.FS) llog.Report {
	t.Helper()
	report, err := llog.Repair(m, llog.RepairOptions{UUID: uuid, Keep: keep})
	must(t, err)
	return report
}

func loss(log llog.LogID, first, last uint32) llog.Loss {
	return llog.Loss{First: llog.MakeAddress(log, first), Last: llog.MakeAddress(log, last)}
}

func isLost(lost []llog.Loss, c llog.Address) bool {
	return slices.ContainsFunc(lost, func(l llog.Loss) bool { return l.First <= c && c <= l.Last })
}

func TestRepairLosesNoMoreThanItMust(t *testing.T) {
	flipAt := func(name string, offset int) func(*testing.T, *memfs.FS) {
		return func(t *testing.T, m *memfs.FS) { flip(t, m, name, offset) }
	}
	for name, test := range map[string]struct {
		spoil   func(*testing.T, *memfs.FS)
		lost    []llog.Loss
		endLost bool
	}{
		"tail":           {spoil: flipAt(log1, at(3)-8)},
		"catalog bitmap": {spoil: flipAt("catalog", 90)},
		"excess": {spoil: func(t *testing.T, m *memfs.FS) {
			edit(t, m, log1, func(b []byte) []byte { return append(b, 1) })
		}},
		"body":          {flipAt(log2, at(3)+30), []llog.Loss{loss(2, 3, 3)}, false},
		"length":        {flipAt(log1, at(8)), []llog.Loss{loss(1, 8, 8)}, false},
		"newest record": {flipAt(log2, at(8)+30), []llog.Loss{loss(2, 8, llog.MaxIndex)}, true},
		"header":        {flipAt(log1, 20), []llog.Loss{loss(1, 9, llog.MaxIndex)}, false},
		"last header":   {flipAt(log2, 20), []llog.Loss{loss(2, 9, llog.MaxIndex)}, true},
		"zeros": {func(t *testing.T, m *memfs.FS) {
			edit(t, m, log1, func(b []byte) []byte { clear(b[at(2)+20 : at(5)+4]); return b })
		}, []llog.Loss{loss(1, 2, 5)}, false},
		"short log":   {func(t *testing.T, m *memfs.FS) { truncate(t, m, log1, at(6)+9) }, []llog.Loss{loss(1, 6, 8)}, false},
		"missing log": {func(t *testing.T, m *memfs.FS) { must(t, m.Remove(log2)) }, []llog.Loss{loss(2, 1, llog.MaxIndex)}, true},
		"foreign log": {
			func(t *testing.T, m *memfs.FS) { setField(t, m, log1, 44, 7) },
			[]llog.Loss{loss(1, 1, llog.MaxIndex)}, false,
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, _, all := filled(t, 2, 8, 64)
			test.spoil(t, m)
			report := repair(t, m, memfs.New())
			wantEqual(t, "lost", report.Lost, test.lost)
			if report.EndLost != test.endLost {
				t.Errorf("EndLost is %v", report.EndLost)
			}
			c := open(t, m, llog.Options{})
			for _, l := range test.lost {
				for _, pos := range []llog.Address{l.First, l.Last} {
					if r, err := c.Cursor(pos).Next(); r.Type != llog.TypeLost || r.Address != l.Last {
						t.Errorf("a reader at %v finds %+v, %v", pos, r, err)
					}
				}
			}
			kept := slices.DeleteFunc(all, func(c llog.Address) bool { return isLost(test.lost, c) })
			wantRecords(t, c, append(kept, add(t, c, 1, 64)...))
			wantClean(t, m)
		})
	}
}

func TestRepairIgnoresARecordInsideADamagedOne(t *testing.T) {
	source, _, _ := filled(t, 1, 3, 64)
	m, c, all := filled(t, 1, 1, 64)
	_, err := c.Append(batchOf(append(make([]byte, 16), read(t, source, log1)[at(3):]...)), llog.NeedOrdinary)
	must(t, err)
	all = append(all, add(t, c, 1, 96)...)
	must(t, c.Sync())
	flip(t, m, log1, at(2)+16)
	repair(t, m, memfs.New())
	if records := forwards(t, open(t, m, llog.Options{})); !slices.Equal(addressesOf(records), all) || records[1].Size != 96 {
		t.Errorf("the records are %+v", records)
	}
}

func TestRepairReplacesWhatVerifyRejects(t *testing.T) {
	m, _, all := filled(t, 2, 6, 8192)
	report, err := llog.Repair(m, llog.RepairOptions{UUID: uuid, Keep: memfs.New(), Verify: func(r llog.Record) error {
		if r.Address == all[1] || r.Address == all[2] {
			return errors.New("bad body")
		}
		return nil
	}})
	must(t, err)
	wantEqual(t, "lost", report.Lost, []llog.Loss{loss(1, 2, 3)})
	c := open(t, m, llog.Options{})
	must(t, c.Cancel(1, between(4, 6))) // The run begins with the repair's filler.
	wantRecords(t, c, slices.Concat(all[:1], all[6:]))
	wantClean(t, m)
}

func TestRepairAsksFirstAndKeepsEveryCopy(t *testing.T) {
	m, _, _ := filled(t, 2, 4, 64)
	keep := memfs.New()
	flip(t, m, log1, at(1)+20)
	first := read(t, m, log1)
	before := m.Mutations()
	var told llog.Report
	_, err := llog.Repair(m, llog.RepairOptions{UUID: uuid, Keep: keep, Before: func(r llog.Report) error {
		told = r
		return syscall.ECANCELED
	}})
	wantErr(t, err, syscall.ECANCELED)
	_, err = llog.Repair(m, llog.RepairOptions{UUID: llog.UUID{9}, Keep: keep})
	wantErr(t, err, syscall.EINVAL)
	if m.Mutations() != before || keep.Mutations() != 0 {
		t.Fatal("a refused repair changed files")
	}
	wantEqual(t, "lost", repair(t, m, keep).Lost, told.Lost)
	flip(t, m, log1, at(3))
	second := read(t, m, log1)
	repair(t, m, keep)
	wantEqual(t, "copies", names(t, keep), []string{log1, log1 + ".1"})
	wantEqual(t, "first copy", read(t, keep, log1), first)
	wantEqual(t, "second copy", read(t, keep, log1+".1"), second)
}

// spoiled is a catalog with holes, voids and dropped logs that was then damaged at random.
type spoiled struct {
	fs      *memfs.FS
	entries []entry
	end     llog.Address
}

func spoil(t *testing.T, r *rand.Rand) spoiled {
	m := &model{}
	fsys := memfs.New()
	c, err := workload(t, m, fsys, r, 30)
	must(t, err)
	must(t, errors.Join(m.sync(c), c.Close()))
	for range 1 + r.IntN(4) {
		files := names(t, fsys)
		if len(files) == 0 {
			break
		}
		name := files[r.IntN(len(files))]
		if r.IntN(5) == 0 {
			must(t, fsys.Remove(name))
			continue
		}
		edit(t, fsys, name, func(b []byte) []byte {
			if len(b) == 0 {
				return b
			}
			from := r.IntN(min(len(b), []int{88, len(b), len(b), len(b)}[r.IntN(4)]))
			switch r.IntN(4) {
			case 0:
				return b[:from]
			case 1:
				clear(b[from:min(len(b), from+r.IntN(12000))])
			default:
				b[from] ^= 1 << r.IntN(8)
			}
			return b
		})
	}
	return spoiled{fsys, m.entries, c.End()}
}

// verify requires a sound catalog in which each record is either intact or reported lost.
func (s spoiled) verify(t *testing.T, fsys, keep *memfs.FS, report llog.Report) {
	t.Helper()
	wantClean(t, fsys)
	present := names(t, s.fs)
	for _, d := range report.Damage {
		if slices.Contains(present, d.File) && !bytes.Equal(read(t, keep, d.File), read(t, s.fs, d.File)) {
			t.Fatalf("the copy of %s differs", d.File)
		}
	}
	c := open(t, fsys, modelOptions)
	records := forwards(t, c)
	wantEqual(t, "backwards", addressesOf(backwards(t, c)), addressesOf(records))
	endLost := false
	for _, e := range s.entries {
		found := len(records) > 0 && records[0].Address == e.address
		switch {
		case found && (e.fate == voided || !bytes.Equal(records[0].Body, e.body) || isLost(report.Lost, e.address)):
			t.Fatalf("record %v is wrong, or wrongly there; lost: %v", e.address, report.Lost)
		case found:
			records = records[1:]
			endLost = false
		case e.fate == live && !isLost(report.Lost, e.address):
			t.Fatalf("record %v is gone, but lost are only %v", e.address, report.Lost)
		case e.fate == live:
			endLost = true
		}
	}
	if len(records) > 0 || (endLost && !report.EndLost) {
		t.Fatalf("%d records were never written, or the end was lost unreported: %+v", len(records), report)
	}
	if next := add(t, c, 1, 64)[0]; next < s.end || isLost(report.Lost, next) {
		t.Fatalf("address %v is used again", next)
	}
}

func TestRepairOfRandomDamage(t *testing.T) {
	seeded(t, 60, func(t *testing.T, r *rand.Rand) {
		s := spoil(t, r)
		fsys := s.fs.Clone()
		keep := memfs.New()
		must(t, fsys.Sync())
		report := repair(t, fsys, keep)
		s.verify(t, fsys.AfterPowerFailure(r.Uint64()), keep.AfterPowerFailure(r.Uint64()), report)
	})
}

func TestInterruptedRepairCanBeRunAgain(t *testing.T) {
	seeded(t, 5, func(t *testing.T, r *rand.Rand) {
		s := spoil(t, r)
		must(t, s.fs.Sync())
		var noted llog.Report
		options := func(noted *llog.Report, keep *memfs.FS) llog.RepairOptions {
			return llog.RepairOptions{UUID: uuid, Keep: keep, Before: func(r llog.Report) error {
				noted.Lost = slices.Concat(noted.Lost, r.Lost)
				noted.EndLost = noted.EndLost || r.EndLost
				if noted.Damage == nil {
					noted.Damage = r.Damage
				}
				return nil
			}}
		}
		finish := func(fsys, keep *memfs.FS, noted llog.Report) {
			_, err := llog.Repair(fsys, options(&noted, keep))
			must(t, err)
			s.verify(t, fsys.AfterPowerFailure(r.Uint64()), keep.AfterPowerFailure(r.Uint64()), noted)
		}
		fsys := s.fs.Clone()
		keep := memfs.New()
		crash := func(memfs.Call) {
			finish(fsys.Clone(), keep.Clone(), noted)
			finish(fsys.Clone().AfterPowerFailure(r.Uint64()), keep.Clone().AfterPowerFailure(r.Uint64()), noted)
		}
		beforeEachChange(t, fsys, crash)
		beforeEachChange(t, keep, crash)
		_, err := llog.Repair(fsys, options(&noted, keep))
		must(t, err)
	})
}

// An error from the disk must end a repair, and never be taken for damage.
func TestErrorAtEveryCallOfRepair(t *testing.T) {
	t.Parallel()
	m, _, all := filled(t, 2, 4, 64)
	flip(t, m, log1, at(2)+20)
	must(t, m.Remove("catalog"))
	sound := m.Clone()
	repair(t, sound, memfs.New())
	for n := 1; n <= sound.Calls(); n++ {
		fsys := m.Clone()
		keep := memfs.New()
		fsys.FailAt(n, syscall.EIO)
		_, err := llog.Repair(fsys, llog.RepairOptions{UUID: uuid, Keep: keep})
		wantErr(t, err, syscall.EIO)
		repair(t, fsys, keep)
		wantRecords(t, open(t, fsys.AfterPowerFailure(uint64(n)), llog.Options{}), slices.Concat(all[:1], all[2:]))
	}
}
