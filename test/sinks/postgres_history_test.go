package sinks

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestSinkCatchesUpOnFilesThatAreLongGone(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		d, v := startDatabase(t, mode)
		churn(v)
		entries := v.Peek(d.feed)
		harness.Equal(t, "stderr", d.drain().Stderr, "")

		var want []string
		for _, e := range entries {
			want = append(want, fmt.Sprintf("%d %v %v %s %s {%s}", e.Seq, e.Type, e.FID, e.OldPath, e.Path, strings.Join(e.Flags.Words(), ",")))
		}
		harness.WantLines(t, "history", column[string](d.cluster, fmt.Sprintf(`
			SELECT format('%%s %%s %%s %%s %%s %%s', seq, type, fid, old_path, path, flags)
			FROM lfs_entries WHERE seq >= %d ORDER BY seq`, entries[0].Seq)), want)
		harness.Equal(t, "deletions", d.number(`SELECT count(*) FROM lfs_entries WHERE type = 'unlink'`), 1020)
		d.wantEachEntryOnce()
		d.wantTree()
	})
}

func TestHistoryHasAnEntrysFields(t *testing.T) {
	v := harness.Start(t, harness.Options{Flags: []string{"--audit-refusals"}})
	v.Own(".", harness.Alice.UID, harness.Staff, 0o755)
	d := newDatabase(newCluster(t), v, format.Global, "--mask", "replicate,err")
	v.Shell(harness.Alice, "printf 12345 >f; chmod 640 f; ln -s text l").OK()
	v.Shell(harness.Carol, "! cat f").OK()
	d.drain()
	harness.WantLines(t, "history", column[string](d.cluster, `
		SELECT concat_ws(' ', type, kind, uid, comm, error, CASE WHEN result = 0 THEN concat_ws(' ', size, mode, owner_uid) END, changed, target)
		FROM lfs_entries WHERE pid > 0 AND time BETWEEN now() - interval '1 hour' AND now() ORDER BY seq`), []string{
		"create file 61001 bash 0 420 61001",
		"write file 61001 bash 5 420 61001",
		"attrib file 61001 chmod 5 416 61001 {mode}",
		"link symlink 61001 ln 4 511 61001 text",
		"open file 61003 cat EACCES",
	})
}

func TestEachEntryLandsOnceWhenTheDatabaseStopsInABatch(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	sink := d.follow()
	v.Touch("first")
	waitUntilAcknowledged(t, v, d.feed)

	// The history of a batch is written by the time that it needs the tree.
	d.exec(`BEGIN; LOCK lfs_files`)
	acked := v.FeedInfo(d.feed).AckedSeq
	v.Touch(harness.Numbered("f", 200)...)
	d.waitForBlockedSink()
	d.crash()
	v.Touch(harness.Numbered("g", 200)...)
	harness.Equal(t, "acknowledged without a database", v.FeedInfo(d.feed).AckedSeq, acked)

	d.start()
	waitUntilAcknowledged(t, v, d.feed)
	wantText(t, stop(sink).Stderr, "trying again", "delivered again")
	d.wantEachEntryOnce()
	d.wantTree()
}

func TestEachEntryLandsOnceWhenTheSinkDiesBeforeAcknowledging(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	v.Touch(harness.Numbered("f", 200)...)
	acked := v.FeedInfo(d.feed).AckedSeq

	// This holds a COMMIT up after the sink has sent it.
	d.exec(`
		CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
		CREATE CONSTRAINT TRIGGER hold AFTER UPDATE ON lfs_streams INITIALLY DEFERRED
			FOR EACH ROW WHEN (NEW.last_seq > OLD.last_seq) EXECUTE FUNCTION hold();
		SELECT pg_advisory_lock(1)`)
	sink := d.follow()
	d.waitForBlockedSink()
	kill(sink)
	d.exec(`SELECT pg_advisory_unlock(1)`)
	harness.WaitFor(t, "the commit", func() bool { return d.number(`SELECT max(seq) FROM lfs_entries`) > int(acked) })
	harness.Equal(t, "acknowledged", v.FeedInfo(d.feed).AckedSeq, acked)

	v.Touch("later")
	d.drain()
	d.wantEachEntryOnce()
	d.wantTree()
}

func TestSinkKeepsTheBytesOfAwkwardNames(t *testing.T) {
	for _, encoding := range []string{"UTF8", "LATIN1"} {
		t.Run(encoding, func(t *testing.T) {
			c, v := newCluster(t), harness.Start(t, harness.Options{})
			c.exec(`CREATE DATABASE odd TEMPLATE template0 ENCODING ` + encoding)
			v.Mkdir("in", "out")
			v.NewFileset("in", "in")
			d := newDatabase(c, v, "in", "--mask", "replicate")
			d.source += " dbname=odd"
			c.conn = c.connect(d.source)
			d.drain()

			// Those below "in" come as entries, and those below "out" from a listing.
			var want []string
			for _, name := range awkwardNames {
				v.Touch("in/"+name, "out/"+name)
				want = append(want, v.Path("in/"+name))
			}
			for _, top := range []string{"in", "out"} {
				dir, _ := deepDir(t, v, top, 70)
				harness.Check(t, dir.WriteFile("bottom", []byte("text"), 0o644))
			}
			v.Rename("out", "in/moved")
			d.drain()
			got := d.names(`SELECT decode(path, 'escape') FROM lfs_entries WHERE type = 'create' AND kind = 'file' ORDER BY seq`)
			harness.WantLines(t, "history", got[:len(got)-1], want)
			harness.Equal(t, "paths with a control character", d.number(`SELECT count(*) FROM lfs_paths WHERE path ~ '[\x01-\x1f]'`), 0)
			harness.Equal(t, "paths that lfs_path gives otherwise",
				d.number(`SELECT count(*) FROM lfs_files f JOIN lfs_paths p USING (fid) WHERE lfs_path(f) IS DISTINCT FROM p.path`), 0)
			d.wantTree(v.Path("in"))
		})
	}
}

func TestTimesBeyondTheDatabasesRangeAreInfinite(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	v.Touch("f")
	harness.Check(t, unix.UtimesNano(v.Path("f"), []unix.Timespec{{Sec: -1 << 60}, {Sec: 1 << 60}}))
	d.drain()
	harness.WantLines(t, "times", column[string](d.cluster, `SELECT atime || ' ' || mtime FROM lfs_files WHERE name = 'f'`), []string{"-infinity infinity"})
}

func TestAFeedThatIsDestroyedDuringAnOutageEndsTheSink(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	sink := d.follow()
	v.Touch("old")
	waitUntilAcknowledged(t, v, d.feed)
	d.crash()
	v.Touch("new")
	v.Lfs("feed", "destroy", d.feed).OK()
	wantText(t, sink.Wait().OK().Stderr, "was destroyed")
}

func TestAFeedThatIsMadeAgainIsANewStream(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	sink := d.follow()
	v.Touch("old", "kept")
	waitUntilAcknowledged(t, v, d.feed)
	v.Lfs("feed", "destroy", d.feed).OK()
	wantText(t, sink.Wait().OK().Stderr, "was destroyed")

	v.Remove("old")
	harness.Equal(t, "name", v.NewFeed(format.Global), d.feed)
	v.Touch("new")
	d.drain()
	d.wantEachEntryOnce()
	d.wantTree()
	harness.WantLines(t, "creations", column[string](d.cluster, `
		SELECT format('%s %s', ended IS NULL, count(*)) FROM lfs_entries JOIN lfs_streams ON id = stream
		WHERE type = 'create' GROUP BY id ORDER BY id`), []string{"f 2", "t 1"})
	harness.Equal(t, "rows of both streams", d.number(`SELECT count(*) FROM lfs_files`), 3)
}

func TestVolumesShareADatabase(t *testing.T) {
	c := newCluster(t)
	var databases []*database
	for _, name := range []string{"one", "two"} {
		v := harness.Start(t, harness.Options{Name: name})
		v.Mkdir("dir")
		databases = append(databases, newDatabase(c, v, format.Global))
		v.Write("dir/"+name, name)
	}
	// Both find the database empty.
	first := harness.Spawn(t, databases[0].command("--drain"))
	databases[1].drain()
	first.Wait().OK()
	for _, d := range databases {
		d.wantEachEntryOnce()
		d.wantTree()
	}
}

func TestSinkRefusalsNameTheCauseAndNeverThePassword(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	d.exec(`INSERT INTO lfs_schema (version) VALUES (99); CREATE ROLE guest LOGIN`)
	d.exec(`CREATE DATABASE empty`)
	host := "?host=" + d.dir
	for _, c := range []struct {
		dsn   string
		errno syscall.Errno
		says  string
	}{
		{d.dsn() + " password=hunter2", syscall.EPROTO, "schema version 99"},
		{d.dsn() + " password=hunter2 dbname=missing", syscall.ENOENT, "missing"},
		{d.dsn() + " password=hunter2 user=guest dbname=empty", syscall.EACCES, "permission denied"},
		{d.dsn() + " password='hunter2", syscall.EINVAL, "bad DSN"},
		{"postgres://lfs:hunter2@/postgres" + host + "/nowhere", syscall.ECONNREFUSED, "nowhere"},
		{"postgres://lfs:hunter2%zz@/postgres" + host, syscall.EINVAL, "bad DSN"},
		{"postgresql+psycopg2://lfs:hunter2@/postgres" + host, syscall.EINVAL, "bad DSN"},
		{" postgres://lfs:hunter2@/postgres" + host, syscall.EINVAL, "bad DSN"},
		{d.dsn() + " dbname= password=hunter2", syscall.EINVAL, "bad DSN"},
		{d.dsn() + " dbname=postgres;password=hunter2", syscall.EINVAL, "bad DSN"},
		{"postgres://:5432/hunter2@/postgres" + host, syscall.EINVAL, "bad DSN"},
	} {
		r := v.Lfs("sink", "postgres", d.feed, "--drain", "--dsn", c.dsn)
		if r.Fails(c.errno, c.says); strings.Contains(r.Stderr, "hunter2") {
			t.Errorf("the password is in %q", r.Stderr)
		}
	}
	for slip, says := range map[string]string{"password=hunter2": "--dsn", "-dsn=password=hunter2": "-dsn"} {
		r := v.Lfs("sink", "postgres", d.feed, slip)
		if r.Fails(4, says); strings.Contains(r.Stderr, "hunter2") {
			t.Errorf("the password is in %q", r.Stderr)
		}
	}
	v.Lfs("sink", "postgres", d.feed+"x", "--dsn", d.dsn()).Fails(syscall.ENOENT, "did you mean")
}

func TestSinkWarnsOfAFeedThatLosesChanges(t *testing.T) {
	d := newDatabase(newCluster(t), harness.Start(t, harness.Options{}), format.Global, "--abort-size", "50", "--mask", "create,write")
	wantText(t, d.drain().Stderr, "--abort-size 0", "FF_DELETE")
}

func TestTheDocumentedQueries(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(harness.Checkout(t), "docs", "sinks.md"))
	harness.Check(t, err)
	d, v := startDatabase(t, harness.Mount)
	v.Own(".", harness.Alice.UID, harness.Staff, 0o755)
	v.Shell(harness.Alice, `
		mkdir -p projects/a projects/b
		printf 123 >projects/a/draft; mv projects/a/draft projects/a/report.txt
		printf 12345 >projects/b/old; touch -d 2001-02-03 projects/b/old; ln projects/b/old projects/b/twin
		: >gone; rm gone`).OK()
	d.drain()

	want := [][]string{
		{"61001 2 8 bytes"},
		{"/projects/b/old 5", "/projects/b/twin 5"},
		{"/projects/b 2 10 bytes", "/projects/a 1 3 bytes"},
		{"61001 rm /gone"},
		{"create 61001 /projects/a/draft", "write 61001 /projects/a/draft", "rename 61001 /projects/a/report.txt"},
	}
	queries := regexp.MustCompile("(?s)```sql\n(.*?);\n```").FindAllStringSubmatch(string(page), -1)
	harness.Equal(t, "queries", len(queries), len(want))
	times := regexp.MustCompile(` ?\d{4}-\d\d-\d\dT\S+ ?`)
	for i, query := range queries {
		got := column[string](d.cluster, `SELECT (SELECT string_agg(value, ' ') FROM json_each_text(to_json(q))) FROM (`+
			strings.ReplaceAll(query[1], "/srv/data", v.Dir)+`) q`)
		for j := range got {
			got[j] = strings.ReplaceAll(times.ReplaceAllString(got[j], ""), v.Dir, "")
		}
		harness.WantLines(t, query[1], got, want[i])
	}
}
