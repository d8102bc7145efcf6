package llog_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

func TestStoredLayout(t *testing.T) {
	m, c, _ := filled(t, 2, 10, 64)
	must(t, c.Cancel(1, between(2, 3)))
	for name, fields := range map[string]map[int]uint32{
		log1: {
			0: 8192, 4: 0, 8: 0x10645539, 24: 9, 28: 88, 32: 0, 36: 0x5, 44: 0x030201, 60: 1, 68: 8832, 72: 11, 80: 8832,
			84: 1, 88: 0b111_1111_0011, 8184: 8192, 8188: 0,
			8192: 64, 8196: 1, 8200: uint32(typeTest), 8248: 64, 8252: 1,
		},
		"catalog": {24: 3, 32: 32, 36: 0x2, 88: 0b111, 8200: 0x1064553b, 8208: 1, 8240: 2},
	} {
		data := read(t, m, name)
		for offset, want := range fields {
			if got := le.Uint32(data[offset:]); got != want {
				t.Errorf("%s has %#x at %d, want %#x", name, got, offset, want)
			}
		}
	}
}

func TestBodiesArePaddedWithZeros(t *testing.T) {
	c := open(t, memfs.New(), llog.Options{})
	var b llog.Batch
	for n := 70; n >= 0; n-- {
		b.Reset()
		b.Add(typeTest, func(buf []byte) []byte { return append(buf, bytes.Repeat([]byte{0xff}, n)...) })
		address, err := c.Append(&b, llog.NeedOrdinary)
		must(t, err)
		r, err := c.Cursor(address).Next()
		must(t, err)
		if want := int64(n+24+31) / 32 * 32; r.Size != want || r.Type != typeTest || len(bytes.TrimRight(r.Body, "\x00")) != n {
			t.Fatalf("a body of %d bytes came back as %+v", n, r)
		}
	}
}

func TestAddressesGrowAcrossLogsAndRestarts(t *testing.T) {
	m := memfs.New()
	opts := llog.Options{LogSize: llog.HeaderSize + 128}
	c := open(t, m, opts)
	wantEqual(t, "addresses", add(t, c, 3, 64), []llog.Address{1<<16 | 1, 1<<16 | 2, 2<<16 | 1})
	must(t, c.Roll(llog.NeedOrdinary))
	must(t, c.Roll(llog.NeedOrdinary)) // An empty log is not ended.
	must(t, c.Drop([]llog.LogID{3, 2, 1}))
	wantEqual(t, "files", names(t, m), []string{log3, "catalog", "catalog.new"})
	c = open(t, m.AfterKill(), opts)
	wantEqual(t, "addresses", []llog.Address{c.End(), add(t, c, 1, 64)[0], c.End()},
		[]llog.Address{3<<16 | 1, 3<<16 | 1, 3<<16 | 2})
}

func TestAppendLimits(t *testing.T) {
	t.Parallel()
	m := memfs.New()
	c := open(t, m, llog.Options{})
	_, err := c.Append(batchOf(body(0, llog.MaxRecord+32)), llog.NeedOrdinary)
	wantErr(t, err, syscall.E2BIG)
	first, err := c.Append(batchOf(slices.Repeat([][]byte{nil}, llog.MaxIndex-1)...), llog.NeedOrdinary)
	must(t, err)
	wantEqual(t, "addresses around a full bitmap", append(add(t, c, 2, 32), first),
		[]llog.Address{1<<16 | llog.MaxIndex, 2<<16 | 1, 1<<16 | 1})
	must(t, c.Cancel(1, between(1, llog.MaxIndex-1)))
	wantRecords(t, c, []llog.Address{1<<16 | llog.MaxIndex, 2<<16 | 1})
	wantClean(t, m)
}

func TestTornTailIsCutAndDamageIsReported(t *testing.T) {
	m, c, synced := filled(t, 1, 3, 64)
	unsynced := add(t, c, 3, 64)
	for offset := 0; offset < 6*64; offset += 7 {
		left := m.Clone()
		flip(t, left, log1, llog.HeaderSize+offset)
		c := open(t, left, llog.Options{})
		if record := offset / 64; record >= 3 {
			wantRecords(t, c, slices.Concat(synced, unsynced[:record-3]))
			wantClean(t, left)
			continue
		}
		_, forth := c.Cursor(synced[offset/64]).Next()
		_, back := c.Cursor(synced[offset/64] + 1).Prev()
		wantErr(t, back, syscall.EBADMSG)
		if d, ok := errors.AsType[*llog.Damage](forth); !ok || d.File != log1 || d.Offset != int64(llog.HeaderSize+offset&^63) {
			t.Fatalf("a flip at %d gave %v", offset, forth)
		}
	}
}

func TestVoidedRecordWithoutItsTailIsTorn(t *testing.T) {
	m, c, synced := filled(t, 1, 1, 64)
	add(t, c, 1, 2048)
	must(t, c.Void(forwards(t, c)[1:]))
	edit(t, m, log1, func(b []byte) []byte { clear(b[len(b)-64:]); return b })
	wantRecords(t, open(t, m, llog.Options{}), synced)
}

func TestRecordsOfAnotherLogDoNotPass(t *testing.T) {
	m, c, _ := filled(t, 2, 1, 64)
	edit(t, m, log1, func(b []byte) []byte { return append(b[:llog.HeaderSize], read(t, m, log2)[llog.HeaderSize:]...) })
	_, err := c.Cursor(0).Next()
	wantErr(t, err, syscall.EBADMSG)
}

func TestOpenRefusesDamage(t *testing.T) {
	for name, spoil := range map[string]func(*testing.T, *memfs.FS){
		"missing catalog":   func(t *testing.T, m *memfs.FS) { must(t, m.Remove("catalog")) },
		"missing log":       func(t *testing.T, m *memfs.FS) { must(t, m.Remove(log1)) },
		"catalog entry":     func(t *testing.T, m *memfs.FS) { flip(t, m, "catalog", 8208) },
		"header":            func(t *testing.T, m *memfs.FS) { flip(t, m, log2, 68) },
		"short last log":    func(t *testing.T, m *memfs.FS) { truncate(t, m, log2, llog.HeaderSize+64) },
		"log under a name":  func(t *testing.T, m *memfs.FS) { must(t, llog.ReplaceFile(m, log1, read(t, m, log2))) },
		"impossible header": func(t *testing.T, m *memfs.FS) { setField(t, m, log1, 72, 1<<20) },
		"another volume":    func(t *testing.T, m *memfs.FS) { setField(t, m, "catalog", 44, 7) },
		"outdated catalog": func(t *testing.T, m *memfs.FS) {
			old, _, _ := filled(t, 1, 2, 64)
			must(t, llog.ReplaceFile(m, "catalog", read(t, old, "catalog")))
		},
		"only the reserve": func(t *testing.T, m *memfs.FS) {
			must(t, errors.Join(m.Remove(log1), m.Remove(log2), m.Rename("catalog", "reserve")))
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, _, _ := filled(t, 2, 2, 64)
			spoil(t, m)
			m = m.AfterKill()
			before := names(t, m)
			_, err := llog.Open(m, llog.Options{UUID: uuid})
			wantErr(t, err, syscall.EBADMSG)
			wantEqual(t, "files", names(t, m), before)
			if damage, err := llog.Check(m, uuid, nil); len(damage) == 0 || m.Handles() != 0 {
				t.Fatalf("Check found nothing (%v), or %d files are open", err, m.Handles())
			}
		})
	}
}

func setField(t *testing.T, m *memfs.FS, name string, offset int, value uint32) {
	t.Helper()
	edit(t, m, name, func(b []byte) []byte {
		le.PutUint32(b[offset:], value)
		llog.Resign(b)
		return b
	})
}

func TestNewerVersionIsRefusedByName(t *testing.T) {
	for _, name := range []string{"catalog", log1, log2} {
		m, _, _ := filled(t, 2, 1, 64)
		setField(t, m, name, 84, llog.Version+1)
		_, opening := llog.Open(m, llog.Options{UUID: uuid})
		_, checking := llog.Check(m, uuid, nil)
		_, repairing := llog.Repair(m, llog.RepairOptions{UUID: uuid, Keep: memfs.New()})
		for _, err := range []error{opening, checking, repairing} {
			wantErr(t, err, syscall.EPROTONOSUPPORT)
			if !strings.Contains(err.Error(), name+" has format version 2") {
				t.Errorf("the error is %q", err)
			}
		}
	}
}

func TestReadOnlyAndClosedChangeNothing(t *testing.T) {
	m, closed, addresses := filled(t, 2, 2, 64)
	addresses = append(addresses, add(t, closed, 2, 64)...)
	records := forwards(t, closed)
	must(t, closed.Close())
	truncate(t, m, log2, llog.HeaderSize+3*64+40)
	before := m.Mutations()
	readOnly := open(t, m, llog.Options{ReadOnly: true, Reserve: 1 << 20})
	wantRecords(t, readOnly, addresses[:5])
	wantClean(t, m)
	for c, want := range map[*llog.Catalog]error{readOnly: syscall.EROFS, closed: syscall.ESHUTDOWN} {
		_, err := c.Append(batchOf(nil), llog.NeedVital)
		for _, err := range []error{
			err, c.Sync(), c.Roll(llog.NeedVital), c.Cancel(1, between(1, 1)), c.Void(records), c.Drop([]llog.LogID{1}),
		} {
			wantErr(t, err, want)
		}
	}
	if m.Mutations() != before {
		t.Error("files were changed")
	}
}

func TestOpenRemovesLogsThatWereBeingDropped(t *testing.T) {
	m, c, addresses := filled(t, 2, 1, 64)
	dropped := read(t, m, log1)
	must(t, c.Drop([]llog.LogID{1}))
	must(t, errors.Join(llog.ReplaceFile(m, log1, dropped), llog.ReplaceFile(m, "other", nil)))
	wantRecords(t, open(t, m, llog.Options{}), addresses[1:])
	wantEqual(t, "files", names(t, m), []string{log2, "catalog", "catalog.new", "other"})
}
