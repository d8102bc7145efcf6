package crash

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/test/harness"
)

func TestLlogShowsTheSameRunningAndStopped(t *testing.T) {
	v := harness.Start(t, harness.Options{Flags: []string{"--max-log", "24M"}})
	dir := bulkyDir(v, "top")
	feed := v.NewFeed(format.Global, "--mask", "create")
	names := append(harness.Numbered(dir+"f", 340), "two\nlines") // More than one log, and more than one reply.
	v.Touch(names...)
	v.Peek(feed)
	created := func(args ...string) (found []string) {
		for _, r := range printedRecords(t, v, args...) {
			if r.Kind == "entry" {
				found = append(found, v.Rel(r.Entry.Path))
			}
		}
		return found
	}
	harness.WantLines(t, "entries while running", created(), names)
	v.RunAs(harness.User{UID: 1000, GID: 1000}, "lfs", "llog", "list").Fails(unix.EPERM)
	v.Lfs("llog", "print", "99").Fails(unix.ENOENT, "no log 99")
	v.Lfs("llog", "print", v.Dir).Fails(unix.EINVAL, "--volume")
	running := v.Lfs("llog", "list").OK().Lines()
	v.Stop()

	var logs []struct {
		Log  uint64
		File string
	}
	v.Lfs("llog", "list", v.Dir, "--json").OK().JSON(&logs)
	if len(logs) < 2 || logs[0].File != firstLog || !strings.HasPrefix(running[0], "1\t"+firstLog+"\t") {
		t.Fatalf("the logs are %v when stopped, and %q when running", logs, running)
	}
	var each []string
	for _, log := range logs {
		each = append(each, created(log.File, "--volume", v.Dir)...)
	}
	harness.WantLines(t, "entries while stopped", each, names)
	lines := v.Lfs("llog", "print", "2", "--state", v.StateDir()).OK().Lines()
	if slices.ContainsFunc(lines, func(line string) bool { return !strings.HasPrefix(line, "record=2.") }) {
		t.Errorf("a line is no record of log 2: %.200q", lines)
	}
}

func TestCheckNeedsAVolume(t *testing.T) {
	v := harness.New(t, harness.Options{})
	v.Lfs("check").Fails(unix.ENOTCONN, "no server")
	v.Lfs("check", v.Dir).Fails(unix.ENOENT, "--state")
	v.Lfs("check", "--repair", "--state", v.Dir).Fails(unix.ENOENT, "no volume")
	v.Lfs("check", v.Path("absent")).Fails(unix.ENOENT, "absent")
	harness.WantLines(t, "what checking made", v.Names(), nil)
}

func TestNewerFormatsAreRefusedByName(t *testing.T) {
	upgrades := map[string]func(t *testing.T, v *harness.Volume) int{
		store.FileName: func(t *testing.T, v *harness.Volume) int {
			dir, err := os.Open(v.StateDir())
			harness.Check(t, err)
			defer dir.Close()
			db, err := store.Open(int(dir.Fd()), false)
			harness.Check(t, err)
			defer db.Close()
			harness.Check(t, db.SetVolume(store.Volume{Version: store.Version + 1}))
			return store.Version + 1
		},
		filepath.Base(firstLog): func(t *testing.T, v *harness.Volume) int {
			rewrite(t, v, firstLog, func(b []byte) []byte {
				binary.LittleEndian.PutUint32(b[84:], llog.Version+1)
				binary.LittleEndian.PutUint32(b[12:], crc32.Checksum(slices.Concat(b[:12], b[16:88]), crc32.MakeTable(crc32.Castagnoli)))
				return b
			})
			return llog.Version + 1
		},
	}
	for file, upgrade := range upgrades {
		t.Run(file, func(t *testing.T) {
			v := harness.Start(t, harness.Options{})
			v.Stop()
			v.Damaged = true
			version := fmt.Sprint("format version ", upgrade(t, v))
			state := harness.NewTree(t, v.StateDir())
			before := state.Snapshot()
			for _, args := range [][]string{v.StartArgs(), {"check", v.Dir}, {"check", "--repair", v.Dir}, {"llog", "list", v.Dir}} {
				v.Lfs(args...).Fails(unix.EPROTONOSUPPORT, file, version, "upgrade")
			}
			harness.WantLines(t, "the state", state.Snapshot(), before)
		})
	}
}
