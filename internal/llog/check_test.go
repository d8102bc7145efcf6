package llog_test

import (
	"context"
	"errors"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
)

// at returns the offset of a record in a log of 64-byte records.
func at(index int) int { return llog.HeaderSize + (index-1)*64 }

func TestCheckNamesAllDamage(t *testing.T) {
	m, c, _ := filled(t, 4, 8, 64)
	must(t, c.Cancel(1, between(1, 1)))
	must(t, c.Void(forwards(t, c)[9:10]))
	flip(t, m, "catalog", 200)
	flip(t, m, log1, 100)
	flip(t, m, log1, at(2)+20)
	flip(t, m, log1, at(5)+2)
	flip(t, m, log2, 8184)
	flip(t, m, log2, at(3)-8)
	flip(t, m, log2, at(7)-4)
	must(t, m.Remove(log3))
	truncate(t, m, "000000000004.llog", at(4))
	verify := func(r llog.Record) error {
		if r.Address == llog.MakeAddress(2, 8) {
			return errors.New("bad body")
		}
		return nil
	}
	const tail = "the record's tail does not match its head"
	want := []llog.Damage{
		{File: "catalog", Offset: 88, Cause: "bad bitmap"},
		{File: log1, Offset: 88, Cause: "bad bitmap"},
		{File: log1, Offset: int64(at(2)), Cause: "checksum mismatch"},
		{File: log1, Offset: int64(at(5)), Cause: "the record runs past the end of the log"},
		{File: log2, Offset: 8184, Cause: tail},
		{File: log2, Offset: int64(at(3) - 8), Cause: tail},
		{File: log2, Offset: int64(at(7) - 8), Cause: tail},
		{File: log2, Offset: int64(at(8)), Cause: "bad body"},
		{File: log3, Cause: "the file is missing"},
		{File: "000000000004.llog", Offset: int64(at(4)), Cause: "the file ends early"},
	}
	before := m.Mutations()
	stopped, err := llog.Check(m, uuid, verify)
	must(t, err)
	wantEqual(t, "stopped", stopped, want)
	running, err := c.Check(t.Context(), verify)
	must(t, err)
	wantEqual(t, "running", running, want)
	if m.Mutations() != before {
		t.Error("checking changed files")
	}
}

func TestOnlyARunningCheckKnowsAnUnsyncedRecordFromATornOne(t *testing.T) {
	m, c, _ := filled(t, 1, 1, 64)
	add(t, c, 2, 64)
	flip(t, m, log1, at(2)+20)
	wantClean(t, m)
	damage, err := c.Check(t.Context(), nil)
	must(t, err)
	wantEqual(t, "damage", damage, []llog.Damage{{File: log1, Offset: int64(at(2)), Cause: "checksum mismatch"}})
}

func TestRunningCheckHoldsNoLockAndCanBeCancelled(t *testing.T) {
	_, c, _ := filled(t, 4, 1, 64)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var seen []llog.LogID
	damage, err := c.Check(ctx, func(r llog.Record) error {
		if seen = append(seen, r.Address.Log()); len(seen) == 2 {
			cancel()
		}
		return c.Drop([]llog.LogID{1, 2})
	})
	wantErr(t, err, context.Canceled)
	wantEqual(t, "damage", damage, nil)
	wantEqual(t, "logs", seen, []llog.LogID{1, 3})
}
