package operations

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func startWithFeed(t *testing.T) (v *harness.Volume, feed string, out harness.Tree) {
	v = harness.Start(t, harness.Options{})
	return v, v.NewFeed(format.Global, "--mask", "create"), harness.NewTree(t, filepath.Join(v.Outside, "logs"))
}

// namesIn returns the file that each line of JSON is about, and any other line as it is.
func namesIn(t *testing.T, text string) (names []string) {
	t.Helper()
	for line := range strings.Lines(text) {
		var entry struct{ Path string }
		if json.Unmarshal([]byte(line), &entry) == nil && strings.HasSuffix(line, "\n") {
			line = filepath.Base(entry.Path)
		}
		names = append(names, line)
	}
	return names
}

func TestOutputFollowsRotation(t *testing.T) {
	v, feed, out := startWithFeed(t)
	p := harness.Spawn(t, v.Command("feedcat", feed, "--json", "--output", out.Path("log")))
	deliver := func(name string) {
		v.Mkdir(name)
		harness.WaitFor(t, "the acknowledgement", func() bool { return v.FeedInfo(feed).Pending() == 0 })
	}
	deliver("a")
	out.Rename("log", "log.1")
	deliver("b")
	p.Signal(syscall.SIGHUP)
	harness.WaitFor(t, "the new file", func() bool { _, err := os.Stat(out.Path("log")); return err == nil })
	deliver("c")
	harness.WantLines(t, "the old file", namesIn(t, out.Read("log.1")), []string{"a", "b"})
	harness.WantLines(t, "the new file", namesIn(t, out.Read("log")), []string{"c"})
	out.Remove("log")
	deliver("d")
	harness.WantLines(t, "the file after its deletion", namesIn(t, out.Read("log")), []string{"d"})

	harness.Check(t, os.Rename(out.Dir, out.Dir+".moved"))
	p.Signal(syscall.SIGHUP)
	p.Wait().Fails(unix.ENOENT, out.Path("log"))
}

func TestOutputMendsATornLine(t *testing.T) {
	v, feed, out := startWithFeed(t)
	v.Mkdir("new")
	const whole = `{"seq":1,"path":"/old"}` + "\n"
	for before, want := range map[string][]string{
		whole + `{"seq":2,"pa`:      {"old", "new"},
		whole + "\x00\x00\x00":      {"old", "new"},
		"logi":                      {"new"},
		"a note without its ending": {"a note without its ending\n", "new"},
	} {
		harness.Check(t, os.WriteFile(out.Path("log"), []byte(before), 0o600))
		harness.Equal(t, "stdout", v.Feedcat(feed, "--json", "--drain", "--peek", "-o", out.Path("log")).OK().Stdout, "")
		harness.WantLines(t, before, namesIn(t, out.Read("log")), want)
	}
	v.Feedcat(feed, "--drain", "-o", out.Dir).Fails(unix.EINVAL, "regular file")
	v.Feedcat(feed, "--drain", "-o", "").Fails(unix.EINVAL, "empty")
}

func TestOutputOnAFullDiskLosesNothing(t *testing.T) {
	v, feed, _ := startWithFeed(t)
	names := harness.Numbered("d", 300)
	v.Mkdir(names...)
	small := harness.NewTree(t, filepath.Join(harness.NewFS(t, harness.Tmpfs, 64<<10).Dir, "logs"))
	v.Feedcat(feed, "--json", "--drain", "-o", small.Path("log")).Fails(unix.ENOSPC, small.Path("log"))
	written := namesIn(t, small.Read("log"))
	harness.WantLines(t, "the lines that fitted", written, names[:len(written)])
	if acked := int(v.FeedInfo(feed).AckedSeq); len(written) == 0 || acked > len(written) {
		t.Errorf("%d entries are acknowledged, and %d written", acked, len(written))
	}
}
