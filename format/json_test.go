package format

import (
	"encoding/json"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestJSON(t *testing.T) {
	const head = `{"seq":0,"epoch":0,"volume":"v","feed":"f","cookie":"0",`
	const at, noFIDs = `"time":"1970-01-01T00:00:00.000000000Z"`, `"fid":"[0:0x0:0x0]","parent_fid":"[0:0x0:0x0]"`
	for name, c := range map[string]struct {
		entry Entry
		want  string
	}{
		"close": {closeEntry(), `{"seq":7,"epoch":1767604502001,"volume":"v","feed":"f","cookie":"0","type":"close",` +
			`"time":"2026-01-05T09:15:02.000412345Z","result":0,"path":"/srv/data/src/a.txt","fid":"[0x2a:0x91f3:0x0]",` +
			`"parent_fid":"[0x2:0x1:0x0]","kind":"file","uid":1000,"gid":100,"pid":4321,"comm":"tar","size":12,"mode":420,` +
			`"owner":1000,"group":100,"nlink":1,"atime":"2026-01-05T09:15:02.000412345Z","mtime":"2026-01-05T09:15:02.000412345Z",` +
			`"ctime":"2026-01-05T09:15:02.000412345Z","open_flags":1,"flags":["finished"]}`},
		"refused to root": {
			Entry{Type: TypeOpen, Result: syscall.EACCES, Path: "/a\xff\n"},
			head + `"type":"open",` + at + `,"result":13,"error":"EACCES","path":"/a\ufffd\n","path_base64":"L2H/Cg==",` +
				noFIDs + `,"uid":0,"gid":0,"open_flags":0,"flags":[]}`,
		},
		"rename": {
			Entry{
				Type: TypeRename, Caller: UnknownCaller(), Path: "/b", OldPath: "/a",
				OldParent: FID{Seq: 1}, Other: FID{Seq: 2}, Flags: FlagReplaced | FlagLastLink,
			},
			head + `"type":"rename",` + at + `,"result":0,"path":"/b",` + noFIDs +
				`,"old_path":"/a","old_parent_fid":"[0x1:0x0:0x0]","replaced_fid":"[0x2:0x0:0x0]","flags":["last_link","replaced"]}`,
		},
		"exchange": {
			Entry{Type: TypeRename, Caller: UnknownCaller(), Other: FID{Seq: 2}, Flags: FlagExchange},
			head + `"type":"rename",` + at + `,"result":0,` + noFIDs + `,"exchanged_fid":"[0x2:0x0:0x0]","flags":["exchange"]}`,
		},
		"attrib": {
			Entry{Type: TypeAttrib, Caller: UnknownCaller(), Result: syscall.EOPNOTSUPP, Changed: ChangedXattr, Xattr: "user.k"},
			head + `"type":"attrib",` + at + `,"result":95,"error":"EOPNOTSUPP",` + noFIDs + `,"changed":["xattr"],"xattr":"user.k","flags":[]}`,
		},
		"gap": {
			Entry{Type: TypeAdmin, Caller: UnknownCaller(), Event: EventGap, Subject: "f", Reason: "it was stopped", Since: 1},
			head + `"type":"admin",` + at + `,"result":0,` + noFIDs +
				`,"event":"gap","subject":"f","reason":"it was stopped","since":"1970-01-01T00:00:00.000000001Z","flags":[]}`,
		},
	} {
		if got := string(c.entry.AppendJSON(nil, "v", "f")); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestJSONRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := anyEntry.Draw(t, "entry")
		line := e.AppendJSON(nil, "v", "f")
		var got struct {
			Seq          Seq
			Cookie       Cookie `json:",string"`
			FID          FID
			Time, Mtime  time.Time
			Flags        []string
			Path, Target string
			PathBase64   []byte `json:"path_base64"`
			TargetBase64 []byte `json:"target_base64"`
		}
		if err := json.Unmarshal(line, &got); err != nil || !isPrintable(string(line)) {
			t.Fatalf("%q: %v", line, err)
		}
		exact := func(text string, bytes []byte) string {
			if utf8.Valid(bytes) {
				return text
			}
			return string(bytes)
		}
		if exact(got.Path, got.PathBase64) != e.Path || exact(got.Target, got.TargetBase64) != e.Target ||
			got.Seq != e.Seq || got.Cookie != e.Cookie || got.FID != e.FID || !got.Time.Equal(e.Time.UTC()) ||
			!slices.Equal(got.Flags, e.Flags.Words()) {
			t.Fatalf("%s decodes to %+v", line, got)
		}
	})
}

func TestFileTimesStayWithinRFC3339(t *testing.T) {
	for sec, want := range map[int64]string{
		math.MinInt64: "0001-01-01T00:00:00", -1: "1969-12-31T23:59:59", 1 << 33: "2242-03-16T12:56:32", math.MaxInt64: "9999-12-31T23:59:59",
	} {
		if got := string(FileTime{Sec: sec, Nsec: 5}.appendText(nil)); got != want+".000000005Z" {
			t.Errorf("second %d is %s, want %s", sec, got, want)
		}
	}
}

func TestLinesAllocateNothing(t *testing.T) {
	e, b := closeEntry(), make([]byte, 0, 4096)
	e.Path, e.Result = strings.Repeat("/é \xff\n", 20), syscall.EACCES
	options := TextOptions{Host: "host", Feed: "f", Color: true, UserName: func(uint32) string { return "joe" }}
	if n := testing.AllocsPerRun(10, func() { b = e.AppendText(e.AppendJSON(b[:0], "v", "f"), options) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkDecodeToJSON(b *testing.B) {
	e := closeEntry()
	raw, line := Raw(e.Append(nil)), []byte(nil)
	for b.Loop() {
		if err := raw.Decode(&e); err != nil {
			b.Fatal(err)
		}
		line = e.AppendJSON(line[:0], "data", "projects")
	}
}

func TestPlainPrefixStopsAtEveryByteThatNeedsCare(t *testing.T) {
	for c := range 256 {
		for at := range 8 {
			text := []byte("12345678 !#[]~az")
			text[8+at] = byte(c)
			if got := plainPrefix(string(text)); got != 8 && !plainInJSON[c] || got != 16 && plainInJSON[c] {
				t.Fatalf("%q has a plain prefix of %d", text, got)
			}
		}
	}
}

func TestParseJSONReversesAppendJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e, origin := anyEntry.Draw(t, "entry"), Origin{"host", "volume", "feed", "uuid"}
		e.Type, e.Seq = e.Type%(TypeAdmin+1), max(e.Seq, 1)
		e.Changed &= 1<<len(changedWords) - 1 // JSON has no words for the other bits.
		e.Flags &= 1<<len(flagWords) - 1
		line := origin.AppendJSON(nil, &e)
		got, from, err := ParseJSON(line)
		if again := from.AppendJSON(nil, &got); err != nil || string(again) != string(line) {
			t.Fatalf("%s\ncomes back as\n%s, %v", line, again, err)
		}
	})
}
