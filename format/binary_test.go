package format

import (
	"encoding/json"
	"errors"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

func decodeFirst(b []byte) (e Entry, rest []byte, err error) {
	raw, rest, err := Split(b)
	if err == nil {
		err = raw.Decode(&e)
	}
	return e, rest, err
}

func TestBinaryRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		entries := rapid.SliceOfN(anyEntry, 1, 3).Draw(t, "entries")
		var b []byte
		for i := range entries {
			b = entries[i].Append(b)
		}
		for _, want := range entries {
			got, rest, err := decodeFirst(b)
			if err != nil || got != want {
				t.Fatalf("got %+v, %v; want %+v", got, err, want)
			}
			b = rest
		}
		if len(b) != 0 {
			t.Fatalf("%d bytes are left over", len(b))
		}
	})
}

func TestLongestEntryFitsAndKeepsTails(t *testing.T) {
	long := strings.Repeat("x", 2*MaxEntrySize) + "/tail"
	e := closeEntry()
	e.Path, e.OldPath, e.Target, e.Xattr, e.Subject, e.Reason, e.Caller.Comm, e.Event = long, long, long, long, long, long, long, Event(long)
	got, _, err := decodeFirst(e.Append(nil))
	if err != nil {
		t.Fatal(err)
	}
	if want := long[len(long)-MaxPath:]; got.Path != want || got.OldPath != want || got.Flags&FlagPathTruncated == 0 {
		t.Errorf("path of %d bytes, old path of %d, flags %v", len(got.Path), len(got.OldPath), got.Flags.Words())
	}
}

func TestDecodeSkipsUnknownItems(t *testing.T) {
	want := closeEntry()
	b := append(appendItemHead(want.Append(nil), 999, 3), "new\x00"...)
	le.PutUint32(b, uint32(len(b)))
	if got, _, err := decodeFirst(b); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestCutEntryIsRefused(t *testing.T) {
	e := closeEntry()
	b := e.Append(nil)
	for n := range len(b) {
		if _, _, err := Split(b[:n]); !errors.Is(err, syscall.EBADMSG) {
			t.Fatalf("the first %d of %d bytes gave %v", n, len(b), err)
		}
	}
}

func TestStampKeepsStoredFlags(t *testing.T) {
	want := closeEntry()
	b := want.Append(nil)
	Raw(b).Stamp(99, FlagMovedIn)
	want.Seq, want.Flags = 99, FlagFinished|FlagMovedIn
	if got, _, err := decodeFirst(b); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzEntry(f *testing.F) {
	for seed := range 8 {
		e := anyEntry.Example(seed)
		f.Add(e.Append(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		e, _, err := decodeFirst(b)
		if err != nil {
			if !errors.Is(err, syscall.EBADMSG) {
				t.Fatalf("error %v is not EBADMSG", err)
			}
			return
		}
		if line := e.AppendJSON(nil, "v", "f"); !json.Valid(line) || !isPrintable(string(line)) {
			t.Errorf("JSON %q", line)
		}
		if line := e.AppendText(nil, TextOptions{}); !isPrintable(string(line)) {
			t.Errorf("text %q", line)
		}
		if _, _, err := decodeFirst(e.Append(nil)); err != nil {
			t.Errorf("encoded again: %v", err)
		}
	})
}
