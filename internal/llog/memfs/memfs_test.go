package memfs_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sectors returns one sector filled with each letter.
func sectors(letters string) (b []byte) {
	for _, c := range []byte(letters) {
		b = append(b, bytes.Repeat([]byte{c}, 512)...)
	}
	return b
}

// letters is the reverse of sectors, with "-" for zeros.
func letters(t *testing.T, m *memfs.FS) (s string) {
	t.Helper()
	data, err := llog.ReadFile(m, "f")
	must(t, err)
	for sector := range slices.Chunk(data, 512) {
		s += string(max(sector[0], '-'))
	}
	return s
}

// durableFile returns a file "f", synced with one contents and then overwritten with another.
func durableFile(t *testing.T, synced, unsynced string) (*memfs.FS, llog.File) {
	t.Helper()
	m := memfs.New()
	must(t, llog.ReplaceFile(m, "f", sectors(synced)))
	f, err := m.Open("f")
	must(t, err)
	_, err = f.WriteAt(sectors(unsynced), 0)
	must(t, err)
	return m, f
}

func wantOutcomes(t *testing.T, m *memfs.FS, describe func(*testing.T, *memfs.FS) string, want ...string) {
	t.Helper()
	seen := map[string]bool{}
	for seed := range uint64(300) {
		outcome := describe(t, m.AfterPowerFailure(seed))
		if again := describe(t, m.AfterPowerFailure(seed)); again != outcome {
			t.Fatalf("the same failure left %q, then %q", outcome, again)
		}
		seen[outcome] = true
	}
	if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, want) {
		t.Errorf("power failures left %q, want %q", got, want)
	}
}

func TestPowerFailureKeepsSectorsAndLengthIndependently(t *testing.T) {
	m, _ := durableFile(t, "a", "bc")
	wantOutcomes(t, m, letters, "a", "a-", "ac", "b", "b-", "bc")
}

func TestPowerFailureMayUndoAPunch(t *testing.T) {
	m, f := durableFile(t, "abc", "")
	must(t, f.Punch(0, 1024))
	wantOutcomes(t, m, letters, "--c", "-bc", "a-c", "abc")
}

func TestPowerFailureKeepsNamesIndependently(t *testing.T) {
	m, _ := durableFile(t, "a", "")
	must(t, m.Rename("f", "g"))
	_, err := m.Create("h")
	must(t, err)
	wantOutcomes(t, m, func(t *testing.T, m *memfs.FS) string {
		names, err := m.List()
		must(t, err)
		return fmt.Sprint(names)
	}, "[f h]", "[f]", "[g h]", "[g]")
}

func TestKillKeepsWritesUnsynced(t *testing.T) {
	m, f := durableFile(t, "a", "b")
	m.CrashAt(1)
	if _, _, err := f.Stat(); err != nil || m.Crashed() {
		t.Fatalf("a call that changes nothing crashed: %v", err)
	}
	if _, err := f.WriteAt(sectors("c"), 0); !errors.Is(err, memfs.ErrCrashed) {
		t.Fatalf("write: %v", err)
	}
	next := m.AfterKill()
	if err := f.Sync(); !errors.Is(err, memfs.ErrCrashed) {
		t.Errorf("sync through an old handle: %v", err)
	}
	if got := letters(t, next); got != "b" {
		t.Errorf("after the kill the file holds %q", got)
	}
	wantOutcomes(t, next, letters, "a", "b")
}

func TestFailedSyncLosesDataForGood(t *testing.T) {
	const written = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"
	m, f := durableFile(t, "a", written)
	m.FailAt(1, syscall.EIO)
	if err := f.Sync(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("sync: %v", err)
	}
	must(t, f.Sync())
	cached := letters(t, m)
	stored := letters(t, m.AfterPowerFailure(0))
	if cached != written || stored == written {
		t.Errorf("the cache holds %q and the disk %q", cached, stored)
	}
}

func TestCapacity(t *testing.T) {
	m, f := durableFile(t, "a", "")
	m.SetCapacity(8192)
	if n, err := f.WriteAt(make([]byte, 9000), 100); n != 8092 || !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}
	clone := m.Clone()
	must(t, f.Punch(0, 5000))
	if m.Used() != 4096 || clone.Used() != 8192 {
		t.Errorf("%d bytes are used, and %d in the clone", m.Used(), clone.Used())
	}
	must(t, f.Allocate(8192, 4096))
}
