//go:build guest

package guest

import (
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// sqliteScript keeps the write-ahead log and its shared memory in use for many transactions.
var sqliteScript = "PRAGMA journal_mode=WAL; CREATE TABLE t(n);" + strings.Repeat("INSERT INTO t VALUES(1);", 100) +
	"SELECT count(*) FROM t; PRAGMA integrity_check;"

// The feed has the default mask and abort size, so its reader has to keep up.
func TestADefaultFeedGetsEveryCreationOfTarAndSQLite(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := machineVolume(t, "/srv/"+string(mode))
		writeFile(t, "/etc/llfeed/srv-"+string(mode)+".conf", "MODE="+string(mode)+"\n")
		systemctl(t, "start", volumeUnit(t, v.Dir))
		harness.Equal(t, "the mode", v.Status().Mode, string(mode))
		v.Lfs("feed", "new", format.Global).OK()
		reader := harness.Spawn(t, v.Command("feedcat", format.Global, "--json"))
		v.Mkdir("start")
		reader.WaitForOutput(v.Path("start"))

		tar := harness.Spawn(t, exec.Command("tar", "-xvf", sourceTar, "-C", v.Dir)).WaitUpTo(5 * time.Minute).OK()
		want := []string{"start", "db", "db-journal", "db-wal", "db-shm", "end"}
		for _, name := range tar.Lines() {
			want = append(want, strings.TrimSuffix(name, "/"))
		}
		if len(want) < 1000 {
			t.Fatalf("the source tree has only %d files", len(want))
		}
		harness.WantLines(t, "SQLite's answers", run(t, "sqlite3", v.Path("db"), sqliteScript).OK().Lines(), []string{"wal", "100", "ok"})
		v.Mkdir("end")
		reader.WaitForOutput(`"` + v.Path("end") + `"`)

		harness.WantLines(t, "creations", creations(t, v, reader.Stdout()), harness.Sorted(want))
		v.Lfs("status", "--check", v.Dir).OK()
	})
}

// creations returns the sorted names that feedcat's lines report as created. A gap fails
// the test, as the rescan after it would hide what was missed.
func creations(t *testing.T, v *harness.Volume, lines string) (names []string) {
	t.Helper()
	for line := range strings.Lines(lines) {
		if !strings.HasSuffix(line, "\n") {
			break // feedcat is still writing it.
		}
		var entry struct{ Type, Event, Path string }
		harness.Check(t, json.Unmarshal([]byte(line), &entry))
		if entry.Event == "gap" {
			t.Fatalf("the feed has a gap: %s", line)
		}
		if entry.Type == "create" {
			names = append(names, v.Rel(entry.Path))
		}
	}
	slices.Sort(names)
	return names
}
