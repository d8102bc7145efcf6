package sinks

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// database is a feed with the cluster that it goes to.
type database struct {
	*cluster
	v    *harness.Volume
	feed string
	// source is the DSN for the sink.
	source string
	// program is lfs, as Volume.Command takes it.
	program string
}

func newDatabase(c *cluster, v *harness.Volume, fileset string, feedFlags ...string) *database {
	c.t.Helper()
	return &database{cluster: c, v: v, feed: v.NewFeed(fileset, feedFlags...), source: c.dsn(), program: "lfs"}
}

// startDatabase gives a new volume a feed of everything, whose first rescan is stored.
func startDatabase(t *testing.T, mode harness.Mode) (*database, *harness.Volume) {
	t.Helper()
	d := newDatabase(newCluster(t), harness.Start(t, harness.Options{Mode: mode}), format.Global)
	d.drain()
	return d, d.v
}

// startFastDatabase is for much work. Its server and sink are built without the
// race detector, which slows them several times.
func startFastDatabase(t testing.TB, c *cluster, mask string, timeout time.Duration) (*database, *harness.Volume) {
	t.Helper()
	harness.Built(t, "bin/lfs")
	lfs := filepath.Join(harness.Checkout(t), "build", "fast", "bin", "lfs")
	v := harness.Start(t, harness.Options{
		Wrapper: []string{"sh", "-c", `shift; exec "$0" "$@"`, lfs}, Flags: []string{"--max-log", "512M"}, Timeout: timeout,
	})
	d := newDatabase(c, v, format.Global, "--mask", mask)
	d.program = lfs
	return d, v
}

func (d *database) command(flags ...string) *exec.Cmd {
	return d.v.Command(d.program, append([]string{"sink", "postgres", d.feed, "--dsn", d.source}, flags...)...)
}

func (d *database) follow() *harness.Process { return harness.Spawn(d.t, d.command()) }

func (d *database) drain() harness.Result {
	d.t.Helper()
	return harness.Spawn(d.t, d.command("--drain")).WaitUpTo(3 * harness.Patience).OK()
}

func (d *database) stream() string {
	return fmt.Sprintf("(SELECT id FROM lfs_streams WHERE feed_uuid = '%s' AND ended IS NULL)", d.v.FeedInfo(d.feed).UUID)
}

// wantEachEntryOnce checks that the history has every number of the feed, which has none pending.
func (d *database) wantEachEntryOnce() {
	d.t.Helper()
	info := d.v.FeedInfo(d.feed)
	harness.Equal(d.t, "pending entries", info.Pending(), 0)
	got := column[string](d.cluster, `SELECT format('%s rows, %s numbers, %s to %s', count(*), count(DISTINCT seq), min(seq), max(seq))
		FROM lfs_entries WHERE stream = `+d.stream())
	harness.Equal(d.t, "history", got[0], fmt.Sprintf("%d rows, %[1]d numbers, 1 to %[1]d", info.LastSeq))
}

// findTime matches a time from find, and keeps the digits that PostgreSQL has.
var findTime = regexp.MustCompile(`(time=-?\d+\.\d{6})\d+`)

// wantTree checks lfs_files against find, which gets these arguments or else the whole volume.
func (d *database) wantTree(findArgs ...string) {
	d.t.Helper()
	if findArgs == nil {
		findArgs = []string{d.v.Dir, "-path", d.v.Path(format.StateDirName), "-prune", "-o"}
	}
	found := harness.Run(d.t, d.v.Command("find", append(findArgs, "-printf", `%p %y ino=%i size=%s mode=%m %U:%G links=%n mtime=%T@\0`)...)).OK()
	want := strings.Split(findTime.ReplaceAllString(found.Stdout, "$1"), "\x00")

	rows, err := d.conn.Query(harness.Context(d.t), `
		SELECT decode(path, 'escape'), kind, fid, size, mode, owner_uid, owner_gid, nlink, extract(epoch FROM mtime)::numeric(20, 6)::text
		FROM lfs_paths WHERE stream = `+d.stream())
	harness.Check(d.t, err)
	letters := map[string]string{"file": "f", "dir": "d", "symlink": "l", "fifo": "p"}
	var got []string
	for rows.Next() {
		var path []byte
		var kind, fidText, mtime string
		var size, mode, owner, group, links int
		harness.Check(d.t, rows.Scan(&path, &kind, &fidText, &size, &mode, &owner, &group, &links, &mtime))
		fid, err := format.ParseFID(fidText)
		harness.Check(d.t, err)
		got = append(got, fmt.Sprintf("%s %s ino=%d size=%d mode=%o %d:%d links=%d mtime=%s", path, letters[kind], fid.Seq, size, mode, owner, group, links, mtime))
	}
	harness.Check(d.t, rows.Err())
	harness.WantLines(d.t, "lfs_paths against find", harness.Sorted(got), harness.Sorted(want[:len(want)-1]))
	harness.Equal(d.t, "rows of lfs_files", d.number(`SELECT count(*) FROM lfs_files WHERE stream = `+d.stream()), len(got))
}

// wantRescans checks how often the sink has needed a full rescan.
func (d *database) wantRescans(n int) {
	d.t.Helper()
	harness.Equal(d.t, "full rescans", d.number(`SELECT count(*) FROM lfs_entries WHERE event = 'gap' AND since IS NULL AND stream = `+d.stream()), n)
}
