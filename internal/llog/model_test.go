package llog_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

var modelOptions = llog.Options{UUID: uuid, LogSize: 56 << 10}

type fate int

const (
	live      fate = iota
	cancelled      // may be there or not
	voiding        // likewise, until a recovery shows which
	voided         // must be gone
)

type entry struct {
	address llog.Address // 0 while its Append has not succeeded
	body    []byte
	fate    fate
}

// model is what the catalog has promised so far. It is updated before a call that
// permits something and after one that promises something, so it holds at any crash.
type model struct {
	entries []entry
	written int // how many must survive a kill
	durable int // how many must survive a power failure
	serial  int
	need    llog.Need
	// shaky is set once a sync may have lost pages that still read back, which
	// leaves an unfinished Void undecided for good.
	shaky bool
}

func (m model) clone() *model {
	m.entries = slices.Clone(m.entries)
	return &m
}

// crashed returns what a crash leaves of a file system, and what must be in it.
func (m *model) crashed(fsys *memfs.FS, power bool, seed uint64) (*model, *memfs.FS) {
	m = m.clone()
	fsys = fsys.Clone()
	fsys.SetCapacity(memfs.Unlimited)
	if power {
		m.written = m.durable
		fsys = fsys.AfterPowerFailure(seed)
	}
	return m, fsys
}

// match compares a walk with the model, and returns the entries up to the last found.
func (m *model) match(t *testing.T, records []llog.Record) []entry {
	t.Helper()
	var kept []entry
	for i, e := range m.entries {
		found := len(records) > 0 && bytes.Equal(records[0].Body, e.body)
		switch {
		case found && e.fate == voided:
			t.Fatalf("voided record %v is back", e.address)
		case found && e.address != 0 && e.address != records[0].Address:
			t.Fatalf("record %v has become %v", e.address, records[0].Address)
		case found:
			e.address = records[0].Address
			records = records[1:]
		case e.fate == live && (i < m.written || len(records) > 0):
			t.Fatalf("record %v is lost", e.address)
		case e.fate == live:
			return kept
		}
		if e.fate == voiding && !m.shaky {
			e.fate = map[bool]fate{true: live, false: voided}[found]
		}
		kept = append(kept, e)
	}
	if len(records) > 0 {
		t.Fatalf("record %v was never accepted", records[0].Address)
	}
	return kept
}

// adopt verifies a catalog that was just opened, and takes what it shows as promised.
func (m *model) adopt(t *testing.T, c *llog.Catalog) {
	t.Helper()
	m.match(t, backwards(t, c))
	m.entries = m.match(t, forwards(t, c))
	m.written = len(m.entries)
	m.durable = len(m.entries)
}

// reopen checks and opens what a crash left.
func (m *model) reopen(t *testing.T, fsys *memfs.FS) *llog.Catalog {
	t.Helper()
	if slices.Contains(names(t, fsys), "catalog") {
		wantClean(t, fsys)
	}
	c, err := llog.Open(fsys, modelOptions)
	must(t, err)
	m.adopt(t, c)
	return c
}

// survives recovers, goes on writing, and sees that a power failure then takes nothing back.
func (m *model) survives(t *testing.T, fsys *memfs.FS, seed uint64) {
	t.Helper()
	c := m.reopen(t, fsys)
	must(t, m.append(t, c, 64))
	must(t, m.sync(c))
	must(t, c.Close())
	if n := fsys.Handles(); n != 0 {
		t.Fatalf("%d files are left open", n)
	}
	must(t, m.reopen(t, fsys.AfterPowerFailure(seed)).Close())
}

func (m *model) append(t *testing.T, c *llog.Catalog, sizes ...int) error {
	t.Helper()
	start := len(m.entries)
	var bodies [][]byte
	for _, size := range sizes {
		m.serial++
		bodies = append(bodies, body(m.serial, size))
		m.entries = append(m.entries, entry{body: bodies[len(bodies)-1]})
	}
	address, err := c.Append(batchOf(bodies...), m.need)
	if llog.IsFull(err) {
		m.entries = m.entries[:start]
	}
	if err != nil {
		return err
	}
	for _, e := range m.entries[:start] {
		if e.address >= address && e.fate == live {
			t.Fatalf("address %v follows %v", address, e.address)
		}
	}
	for i := range sizes {
		m.entries[start+i].address = address + llog.Address(i)
	}
	if !c.Holding() {
		m.written = len(m.entries)
	}
	return nil
}

func (m *model) sync(c *llog.Catalog) error {
	err := c.Sync()
	if err == nil {
		m.written = len(m.entries)
		m.durable = len(m.entries)
	}
	return err
}

// cancel gives up a stretch of an ended log, or all of it.
func (m *model) cancel(c *llog.Catalog, r *rand.Rand) error {
	logs := c.Logs()
	if len(logs) == 1 {
		return c.Roll(llog.NeedOrdinary)
	}
	log := logs[r.IntN(len(logs)-1)]
	first := r.Uint32N(log.Records/2 + 1)
	last := first + log.Records/2
	drop := r.IntN(5) == 0
	dead := map[llog.Address]bool{}
	for i, e := range m.entries {
		if e.address.Log() == log.ID && e.fate == live && (drop || between(first, last)(llog.Record{Address: e.address})) {
			m.entries[i].fate = cancelled
		}
		dead[e.address] = m.entries[i].fate == cancelled
	}
	if drop {
		return c.Drop([]llog.LogID{log.ID})
	}
	return c.Cancel(log.ID, func(r llog.Record) bool { return dead[r.Address] })
}

// void takes a record, as often the newest as any other.
func (m *model) void(c *llog.Catalog, r *rand.Rand) error {
	if len(m.entries) == 0 {
		return nil
	}
	e := &m.entries[max(r.IntN(len(m.entries)), r.IntN(2)*(len(m.entries)-1))]
	if e.fate != live {
		return nil
	}
	record, err := c.Cursor(e.address).Next()
	if err != nil {
		return err
	}
	e.fate = voiding
	if err = c.Void([]llog.Record{record}); err == nil {
		e.fate = voided
	}
	return err
}

// step makes one random call.
func (m *model) step(t *testing.T, c *llog.Catalog, fsys *memfs.FS, r *rand.Rand) error {
	t.Helper()
	size := func() int { return 32 * (1 + r.IntN([]int{4, 40, 400}[r.IntN(3)])) }
	switch n := r.IntN(20); {
	case n < 8:
		return m.append(t, c, size(), size(), size(), 6400)
	case n < 10:
		return m.sync(c)
	case n < 15:
		return m.cancel(c, r)
	case n < 18:
		return m.void(c, r)
	}
	// The disk fills in the middle of a batch, or of beginning a log.
	fsys.SetCapacity(fsys.Used() + 4096*r.Int64N(4))
	defer fsys.SetCapacity(memfs.Unlimited)
	err := m.append(t, c, 32, 64, 32<<10)
	if err == nil {
		return errors.New("a full disk took a batch")
	}
	if llog.IsFull(err) {
		return c.Err()
	}
	return err
}
