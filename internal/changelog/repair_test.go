package changelog

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

// finishedWorld has done its work, shown it all to its consumers, and been killed.
func finishedWorld(t *testing.T, scratch string, sync bool) (w *world, records []llog.Record) {
	w = newWorld(t, scratch, sync)
	mounttest.Check(t, w.work())
	mounttest.Check(t, w.commit())
	mounttest.Check(t, w.consume())
	mounttest.Check(t, w.log.appender.sync())
	for cursor := w.log.catalog.Cursor(0); cursor.Pos() < w.log.catalog.End(); {
		r, err := cursor.Next()
		mounttest.Check(t, err)
		records = append(records, r)
	}
	return w, records
}

// spoilAndRepair returns the files after the repair of one record's checksum.
func (w *world) spoilAndRepair(r llog.Record) *memfs.FS {
	fs := w.fs.Clone()
	f, err := fs.Open(r.Address.Log().FileName())
	mounttest.Check(w.t, err)
	defer f.Close()
	_, err = f.WriteAt([]byte("oops"), r.Offset+12)
	mounttest.Check(w.t, err)
	report, err := Repair(fs, llog.UUID{}, memfs.New())
	mounttest.Check(w.t, err)
	if len(report.Damage) == 0 || report.Damage[0].Offset != r.Offset {
		w.t.Fatalf("record %v at offset %d is spoilt, and the repair found %v", r.Address, r.Offset, report.Damage)
	}
	return fs
}

// verifyRepaired wants a gap with a new number, and no number with new contents.
func (w *world) verifyRepaired(fs *memfs.FS, what string) {
	l, err := w.restart(fs, afterKill)
	if err != nil {
		w.t.Fatalf("%s: %v", what, err)
	}
	for i, c := range l.consumers.all {
		entries, err := pendingEntries(l, c)
		seen := w.readers[i].seen
		fresh := slices.DeleteFunc(entries, func(e format.Entry) bool { return int(e.Seq) <= len(seen) && e == seen[e.Seq-1] })
		if err == nil {
			err = w.wantRescan(fresh, w.done)
		}
		for _, e := range fresh {
			if int(e.Seq) <= len(seen) {
				err = fmt.Errorf("number %d is used again", e.Seq)
			} else if e.Flags&format.FlagRecovered != 0 && e.Flags&format.FlagUncertain == 0 {
				err = fmt.Errorf("entry %d is certain, though its first outcome may be lost", e.Seq)
			}
		}
		if err != nil {
			w.t.Fatalf("%s: %s: %v", what, c.Name, err)
		}
	}
}

func TestRepairOfAnyRecordReusesNoNumber(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w, records := finishedWorld(t, scratch, sync)
		for _, r := range records {
			w.verifyRepaired(w.spoilAndRepair(r), fmt.Sprint("record ", r.Address))
		}
	})
}

func TestRepairIsRememberedThroughAFailedStart(t *testing.T) {
	withAndWithoutSync(t, func(t *testing.T, scratch string, sync bool) {
		w, records := finishedWorld(t, scratch, sync)
		var last llog.Record
		for _, r := range records {
			if r.Type == recEntry {
				last = r
			}
		}
		repaired := w.spoilAndRepair(last)
		for n := 1; ; n++ {
			fs := repaired.Clone()
			fs.FailAt(n, syscall.EIO)
			if _, err := w.restart(fs, afterKill); fs.Calls() < n {
				mounttest.Check(t, err)
				return
			}
			w.verifyRepaired(fs.AfterKill(), fmt.Sprint("error at call ", n))
		}
	})
}
