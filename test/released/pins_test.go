package released

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/test/harness"
)

var addPins = flag.Bool("add", false, "add new facts to the files in testdata")

// facts is a set of one-line statements about a surface.
type facts map[string]bool

func (f facts) addf(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// without returns, in order, the facts that other lacks.
func (f facts) without(other facts) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f)), func(fact string) bool { return other[fact] })
}

func parseFacts(text string) facts {
	parsed := facts{}
	for line := range strings.Lines(text) {
		parsed[strings.TrimSuffix(line, "\n")] = true
	}
	return parsed
}

// checkPins fails the test unless the facts that were found are those in the surface's file.
func checkPins(t *testing.T, surface string, found facts) {
	t.Helper()
	if t.Failed() {
		return // The facts are incomplete.
	}
	if err := comparePins(filepath.Join("testdata", surface+".txt"), found, *addPins); err != nil {
		t.Error(err)
	}
}

// comparePins compares facts with a file. If add is set and every pinned fact holds, it
// writes the new ones to the file.
func comparePins(file string, found facts, add bool) error {
	text, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	pinned := parseFacts(string(text))
	broken := pinned.without(found)
	unpinned := found.without(pinned)
	if len(broken) > 0 {
		return fmt.Errorf("what %s lists is released and must not change, but the lines with - no longer hold:\n%s%s",
			file, prefixLines("- ", broken), prefixLines("+ ", unpinned))
	}
	if len(unpinned) == 0 {
		return nil
	}
	if !add {
		return fmt.Errorf("%s lacks these lines; if they are to be released, run `make pins` and commit the file:\n%s",
			file, prefixLines("+ ", unpinned))
	}
	return os.WriteFile(file, []byte(prefixLines("", slices.Sorted(maps.Keys(found)))), 0o644)
}

func prefixLines(prefix string, lines []string) string {
	var text strings.Builder
	for _, line := range lines {
		text.WriteString(prefix + line + "\n")
	}
	return text.String()
}

// goCommand runs a subcommand of go at the top of the checkout. It passes on the flags
// that built this test, so that it finds the compiled packages in the build cache.
func goCommand(t *testing.T, subcommand string, args ...string) harness.Result {
	t.Helper()
	flags := []string{subcommand, "-buildvcs=false"}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if slices.Contains([]string{"-race", "-tags", "-trimpath"}, setting.Key) {
				flags = append(flags, setting.Key+"="+setting.Value)
			}
		}
	}
	cmd := harness.BuildCommand(t, harness.Checkout(t), "go", append(flags, args...)...)
	return harness.Spawn(t, cmd).WaitUpTo(8 * time.Minute).OK() // The cache may be empty.
}

func TestPinsOnlyGrow(t *testing.T) {
	for _, c := range []struct {
		name, found string
		add         bool
		wantError   string
		wantFile    string
	}{
		{name: "the same", found: "a\nc\n", wantFile: "a\nc\n"},
		{name: "new", found: "a\nb\nc\n", wantError: "make pins", wantFile: "a\nc\n"},
		{name: "new, added", found: "c\nb\na\n", add: true, wantFile: "a\nb\nc\n"},
		{name: "missing", found: "a\n", wantError: "is released", wantFile: "a\nc\n"},
		{name: "changed, not added", found: "a\nd\n", add: true, wantError: "- c\n+ d", wantFile: "a\nc\n"},
	} {
		t.Run(c.name, func(t *testing.T) {
			file := filepath.Join(t.TempDir(), "pins.txt")
			harness.Check(t, os.WriteFile(file, []byte("a\nc\n"), 0o644))
			err := comparePins(file, parseFacts(c.found), c.add)
			if c.wantError == "" {
				harness.Check(t, err)
			} else if err == nil || !strings.Contains(err.Error(), c.wantError) {
				t.Errorf("got error %v, want one with %q", err, c.wantError)
			}
			text, err := os.ReadFile(file)
			harness.Check(t, err)
			harness.Equal(t, "the file", string(text), c.wantFile)
		})
	}
}
