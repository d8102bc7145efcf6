package format

import (
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

func TestText(t *testing.T) {
	joe := TextOptions{Host: "host", UserName: func(uint32) string { return "joe" }}
	const at = " time=1970-01-01T00:00:00.000000000Z"
	for _, c := range []struct {
		entry   Entry
		options TextOptions
		want    string
	}{
		{closeEntry(), joe, "logid=7 cookie=0 type=CLOSE rc=0 name=/srv/data/src/a.txt fid=[0x2a:0x91f3:0x0] source=host@lo uid=joe" +
			" flags=finished kind=file size=12 pid=4321 comm=tar time=2026-01-05T09:15:02.000412345Z"},
		{
			Entry{Type: TypeUnlink, Seq: 2, Result: syscall.EACCES, Path: "/a b\n\xff"}, TextOptions{Feed: "audit"},
			`logid=2 cookie=0 type=UNLINK rc=-EACCES name="/a b\n\xff" fid=[0:0x0:0x0] source=0@lo uid=0 feed=audit` + at,
		},
		{
			Entry{Type: TypeAttrib, Caller: UnknownCaller(), Path: "/a", Changed: ChangedMode | ChangedOwner, Mode: 0o4755, Stat: Stat{Valid: true, Owner: 5}}, joe,
			"logid=0 cookie=0 type=ATTRIB rc=0 name=/a fid=[0:0x0:0x0] source=host@lo changed=mode,owner mode=04755 owner=5" + at,
		},
		{
			Entry{Type: TypeAdmin, Caller: UnknownCaller(), Event: EventAborted, Reason: "too many"}, TextOptions{Host: "odd host"},
			`logid=0 cookie=0 type=ADMIN rc=0 name="" fid=[0:0x0:0x0] source="odd host@lo" event=aborted reason="too many"` + at,
		},
	} {
		if got := string(c.entry.AppendText(nil, c.options)); got != c.want {
			t.Errorf("\n got %s\nwant %s", got, c.want)
		}
	}
}

// parsePairs reads a line as a script would.
func parsePairs(t *rapid.T, line string) map[string]string {
	pairs := map[string]string{}
	for rest := line; rest != ""; {
		key, value, _ := strings.Cut(rest, "=")
		if quoted, err := strconv.QuotedPrefix(value); err == nil && value[0] == '"' {
			rest = strings.TrimPrefix(value[len(quoted):], " ")
			value, _ = strconv.Unquote(quoted)
		} else {
			value, rest, _ = strings.Cut(value, " ")
		}
		if _, repeated := pairs[key]; repeated || strings.Contains(key, " ") {
			t.Fatalf("key %q in %s", key, line)
		}
		pairs[key] = value
	}
	return pairs
}

func TestTextRoundTrip(t *testing.T) {
	escapes := regexp.MustCompile("\x1b\\[[0-9;]*m")
	rapid.Check(t, func(t *rapid.T) {
		e := anyEntry.Draw(t, "entry")
		line := string(e.AppendText(nil, TextOptions{}))
		got := parsePairs(t, line)
		if !isPrintable(line) || got["name"] != e.Path || got["old_path"] != e.OldPath || got["target"] != e.Target ||
			got["comm"] != e.Caller.Comm || got["flags"] != strings.Join(e.Flags.Words(), ",") {
			t.Fatalf("%q reads as %q", line, got)
		}
		colored := string(e.AppendText(nil, TextOptions{Color: true}))
		if escapes.ReplaceAllString(colored, "") != line || !strings.HasSuffix(colored, "\x1b[0m") {
			t.Fatalf("in colour %q, without %q", colored, line)
		}
	})
}

func TestQuoteLineKeepsOrdinaryNames(t *testing.T) {
	for name, want := range map[string]string{
		"a b": "a b", `it's "é"`: `it's "é"`, `"a"`: `"\"a\""`, "a\tb": `"a\tb"`, "\xff": `"\xff"`, "": `""`,
	} {
		if got := QuoteLine(name); got != want {
			t.Errorf("QuoteLine(%q) = %s, want %s", name, got, want)
		}
	}
}
