package feeds

import (
	"cmp"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

var awkwardNames = []string{
	"new\nline", `"double" 'single'`, "$(touch executed)", "-rf", "\x1b[31mred", "byte\xff", `back\slash`, "naïve",
	strings.Repeat("n", 255),
}

func TestAwkwardNamesKeepTheirBytes(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		v.Touch(awkwardNames...)
		entries := v.Peek(feed)
		text, objects := v.Feedcat(feed, "--drain", "--peek").OK().Lines(), v.Feedcat(feed, "--drain", "--json").OK().Lines()
		if n := len(awkwardNames); len(entries) != n || len(text) != n || len(objects) != n {
			t.Fatalf("got %d entries, %d lines and %d objects, want %d of each", len(entries), len(text), len(objects), n)
		}
		for i, name := range awkwardNames {
			path := v.Path(name)
			harness.Equal(t, "entry", entries[i].Path, path)
			if !strings.Contains(text[i], " name="+format.Quote(path)+" ") || strings.ContainsFunc(text[i], unicode.IsControl) {
				t.Errorf("%q is not quoted in %q", path, text[i])
			}
			var object struct {
				Path  string `json:"path"`
				Exact []byte `json:"path_base64"`
			}
			harness.Check(t, json.Unmarshal([]byte(objects[i]), &object))
			harness.Equal(t, "JSON", cmp.Or(string(object.Exact), object.Path), path)
			wantPath(t, v, entries[i].FID, name)
			harness.Equal(t, "fid2path", v.Lfs("fid2path", entries[i].FID.String()).OK().Text(), format.QuoteLine(path))
		}
		v.NewFileset("set", awkwardNames...)
		wantMembers(t, v, "set", harness.Sorted(awkwardNames)...)
		harness.Equal(t, "files in the volume", len(v.Names()), len(awkwardNames))
		_, err := os.Stat(filepath.Join(v.Outside, "executed"))
		harness.WantErrno(t, "the file that a shell would have made", err, unix.ENOENT)
	})
}

func TestPathsBeyondTheKernelsLimit(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		root, err := os.OpenRoot(v.Dir)
		harness.Check(t, err)
		defer root.Close()
		const depth = 70
		name := strings.Repeat("d", 250)
		harness.Check(t, root.MkdirAll(strings.Repeat(name+"/", depth-1)+name, 0o755))

		entries := v.Peek(feed)
		harness.WantSeqs(t, entries, 1, depth)
		for i, e := range entries {
			path := v.Dir + strings.Repeat("/"+name, i+1)
			truncated := e.Flags&format.FlagPathTruncated != 0
			if e.Path != path[max(0, len(path)-format.MaxPath):] || truncated != (len(path) > format.MaxPath) {
				t.Errorf("a path of %d bytes came as %d, with flags %q", len(path), len(e.Path), e.Flags.Words())
			}
		}
		wantPath(t, v, entries[19].FID, strings.Repeat(name+"/", 20))

		f := v.OpenFeedFile(feed, 0)
		for n := 0; n < depth; {
			n += len(f.Read(format.MaxEntrySize))
		}
	})
}
