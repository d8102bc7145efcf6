package llog_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

const (
	typeTest llog.Type = 0x10660000
	log1               = "000000000001.llog"
	log2               = "000000000002.llog"
	log3               = "000000000003.llog"
)

var (
	uuid = llog.UUID{1, 2, 3}
	le   = binary.LittleEndian
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func open(t testing.TB, fsys llog.FS, opts llog.Options) *llog.Catalog {
	t.Helper()
	opts.UUID = uuid
	c, err := llog.Open(fsys, opts)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// body returns the body of a record of this size, which tells the serial number.
func body(serial, size int) []byte {
	return bytes.Repeat(le.AppendUint64(nil, uint64(serial)|0xa5<<56), (size-24)/8)
}

func serialOf(r llog.Record) int { return int(le.Uint32(r.Body)) }

func batchOf(bodies ...[]byte) *llog.Batch {
	var b llog.Batch
	for _, body := range bodies {
		b.Add(typeTest, func(buf []byte) []byte { return append(buf, body...) })
	}
	return &b
}

// add appends n records of one size, and returns their addresses.
func add(t testing.TB, c *llog.Catalog, n, size int) (addresses []llog.Address) {
	t.Helper()
	for i := range n {
		address, err := c.Append(batchOf(body(i, size)), llog.NeedOrdinary)
		must(t, err)
		addresses = append(addresses, address)
	}
	return addresses
}

// filled returns a synced catalog of several logs, each with n records of one size.
func filled(t testing.TB, logs, n, size int) (*memfs.FS, *llog.Catalog, []llog.Address) {
	t.Helper()
	m := memfs.New()
	c := open(t, m, llog.Options{})
	var addresses []llog.Address
	for range logs {
		must(t, c.Roll(llog.NeedOrdinary))
		addresses = append(addresses, add(t, c, n, size)...)
	}
	must(t, c.Sync())
	return m, c, addresses
}

// drain returns the records, without fillers, that step yields until it ends.
func drain(t testing.TB, step func() (llog.Record, error)) (records []llog.Record) {
	t.Helper()
	for {
		r, err := step()
		if errors.Is(err, io.EOF) {
			return records
		}
		must(t, err)
		if r.Body != nil {
			r.Body = bytes.Clone(r.Body)
			records = append(records, r)
		}
	}
}

func forwards(t testing.TB, c *llog.Catalog) []llog.Record {
	t.Helper()
	return drain(t, c.Cursor(0).Next)
}

// backwards returns what a backward walk finds, oldest first.
func backwards(t testing.TB, c *llog.Catalog) []llog.Record {
	t.Helper()
	records := drain(t, c.Cursor(c.End()).Prev)
	slices.Reverse(records)
	return records
}

func addressesOf(records []llog.Record) (addresses []llog.Address) {
	for _, r := range records {
		addresses = append(addresses, r.Address)
	}
	return addresses
}

// wantRecords walks both ways.
func wantRecords(t testing.TB, c *llog.Catalog, want []llog.Address) {
	t.Helper()
	wantEqual(t, "forwards", addressesOf(forwards(t, c)), want)
	wantEqual(t, "backwards", addressesOf(backwards(t, c)), want)
}

func wantClean(t testing.TB, fsys llog.FS) {
	t.Helper()
	damage, err := llog.Check(fsys, uuid, nil)
	must(t, err)
	wantEqual(t, "damage", damage, nil)
}

func names(t testing.TB, fsys llog.FS) []string {
	t.Helper()
	list, err := fsys.List()
	must(t, err)
	slices.Sort(list)
	return list
}

func read(t testing.TB, fsys llog.FS, name string) []byte {
	t.Helper()
	data, err := llog.ReadFile(fsys, name)
	must(t, err)
	return data
}

// edit changes a file durably and in place, so that an open catalog sees it.
func edit(t testing.TB, fsys llog.FS, name string, change func([]byte) []byte) {
	t.Helper()
	data := change(read(t, fsys, name))
	f, err := fsys.Create(name)
	must(t, err)
	defer f.Close()
	_, err = f.WriteAt(data, 0)
	must(t, errors.Join(err, f.Sync()))
}

func flip(t testing.TB, fsys llog.FS, name string, offset int) {
	t.Helper()
	edit(t, fsys, name, func(b []byte) []byte { b[offset] ^= 1; return b })
}

func truncate(t testing.TB, fsys llog.FS, name string, size int) {
	t.Helper()
	edit(t, fsys, name, func(b []byte) []byte { return b[:size] })
}

// between selects the records with an index from first to last.
func between(first, last uint32) func(llog.Record) bool {
	return func(r llog.Record) bool { return r.Address.Index() >= first && r.Address.Index() <= last }
}
