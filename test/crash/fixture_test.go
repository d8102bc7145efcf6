package crash

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/test/harness"
)

var freeze = flag.Bool("freeze", false, "write the fixture of the current formats anew; never after their release")

// A fixture holds the archive of a stopped volume, and for each feed a file with
// its pending entries as feedcat --json gave them.
const fixtureArchive = "volume.tar.gz"

func currentFixture() string {
	return fmt.Sprintf("testdata/state-%d-log-%d", store.Version, llog.Version)
}

func TestFrozenStatesOpen(t *testing.T) {
	harness.NeedTools(t, "tar")
	if *freeze {
		writeFixture(t, currentFixture())
	}
	if _, err := os.Stat(currentFixture()); err != nil {
		t.Errorf("the current formats have no fixture; run this test with -freeze: %v", err)
	}
	fixtures, err := filepath.Glob("testdata/state-*")
	harness.Check(t, err)
	for _, fixture := range fixtures {
		t.Run(filepath.Base(fixture), func(t *testing.T) { openFixture(t, fixture) })
	}
}

func openFixture(t *testing.T, fixture string) {
	v := harness.New(t, harness.Options{})
	harness.Run(t, exec.Command("tar", "-xzpf", filepath.Join(fixture, fixtureArchive), "-C", v.Dir)).OK()
	v.Lfs("check", v.Dir).OK()
	v.Start()
	for feed, acked := range map[string]format.Seq{"all": 3, "incoming": 0} {
		frozen, err := os.ReadFile(filepath.Join(fixture, feed+".jsonl"))
		harness.Check(t, err)
		want := strings.Split(strings.TrimSuffix(string(frozen), "\n"), "\n")
		harness.Equal(t, "acknowledged in "+feed, v.FeedInfo(feed).AckedSeq, acked)
		got := v.Feedcat(feed, "--json", "--drain", "--peek").OK().Lines()
		if len(got) < len(want) {
			t.Fatalf("%s has %d entries, and had %d", feed, len(got), len(want))
		}
		for i := range want {
			wantKeysKept(t, got[i], want[i])
		}

		// The copy's files have new FIDs, so a whole rescan follows.
		rest := v.Drain(feed)[len(want):]
		if indexOfEvent(rest, format.EventGap) != 0 || indexOfEvent(rest, format.EventGapEnd) != len(rest)-1 {
			t.Errorf("want one gap after the pending entries of %s, got %q", feed, v.Briefs(rest))
		}
	}
	v.Touch("in/new", "in/new.tmp", "in/pruned/new", "new")
	v.Expect("incoming", "create in/new")
}

// wantKeysKept lets a later version add keys to an entry, but change none.
func wantKeysKept(t *testing.T, got, frozen string) {
	t.Helper()
	var now, then map[string]json.RawMessage
	harness.Check(t, errors.Join(json.Unmarshal([]byte(got), &now), json.Unmarshal([]byte(frozen), &then)))
	for key, value := range then {
		harness.Equal(t, fmt.Sprintf("%s of entry %s", key, then["seq"]), string(now[key]), string(value))
	}
}

func writeFixture(t *testing.T, fixture string) {
	v := harness.Start(t, harness.Options{Flags: []string{"--max-log", "1M"}})
	v.Mkdir("in/pruned")
	v.NewFileset("incoming", "in")
	v.Lfs("fileset", "remove", "incoming", v.Path("in/pruned")).OK()
	v.NewFeed(format.Global, "--name", "all", "--mask", "replicate,open,admin")
	v.NewFeed("incoming", "--mask", "replicate", "--exclude", "*.tmp")
	v.Shell(harness.Root, `echo text >in/a; chmod 600 in/a; ln in/a in/b; ln -s a in/c; mv in/b $'in/\xff'; mv in/c c; rm c`).OK()
	v.Feedcat("all", "--count", "3").OK()

	harness.Check(t, os.MkdirAll(fixture, 0o755))
	for _, feed := range []string{"all", "incoming"} {
		pending := v.Feedcat(feed, "--json", "--drain", "--peek").OK().Stdout
		harness.Check(t, os.WriteFile(filepath.Join(fixture, feed+".jsonl"), []byte(pending), 0o644))
	}
	v.Stop()
	harness.Run(t, exec.Command("tar", "-czf", filepath.Join(fixture, fixtureArchive), "-C", v.Dir,
		"--numeric-owner", "--exclude=reserve", "--exclude=hints.db", ".")).OK()
}
