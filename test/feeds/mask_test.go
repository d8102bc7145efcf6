package feeds

import (
	"fmt"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestEachMaskSelectsItsTypes(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, barrier := startWithFeed(t, mode, "file")
		masks := map[string]string{
			"create":           "create",
			"WRITE":            "write",
			"FF_READ":          "read",
			"ff_open":          "open close open close",
			"attrib":           "attrib",
			"delete":           "unlink",
			"link":             "link",
			"rename":           "rename",
			"file":             "create open write close open read close attrib rename link unlink",
			"replicate":        "create write attrib rename link unlink",
			"create|FF_DELETE": "create unlink",
			"read write":       "write read",
			"0x90":             "attrib rename",
		}
		feeds := map[string]string{}
		for mask := range masks {
			feeds[mask] = v.NewFeed(format.Global, "--mask", mask)
		}
		for _, step := range []func(){
			func() { v.Write("a", "text") },
			func() { v.Read("a") },
			func() { v.Chmod("a", 0o600) },
			func() { v.Rename("a", "b") },
			func() { v.Symlink("b", "c") },
			func() { v.Remove("b") },
		} {
			step()
			v.Drain(barrier) // A close reaches the server after the call has returned.
		}
		for mask, want := range masks {
			entries := v.Drain(feeds[mask])
			var types []string
			for _, e := range entries {
				types = append(types, e.Type.String())
			}
			harness.Equal(t, "mask "+mask, strings.Join(types, " "), want)
			harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
		}
	})
}

func TestAdminMaskReportsDefinitions(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, admin := startWithFeed(t, mode, "admin")
		files := v.NewFeed(format.Global)
		v.Drain(admin)
		v.Mkdir("d")
		v.NewFileset("set")
		v.Lfs("fileset", "add", "set", v.Path("d")).OK()
		v.Lfs("fileset", "remove", "set", v.Path("d")).OK()
		v.Lfs("feed", "destroy", v.NewFeed("set")).OK()
		v.Lfs("fileset", "destroy", "set").OK()
		for _, e := range v.Expect(admin, "fileset_new", "fileset_add", "fileset_remove", "feed_new", "feed_destroy", "fileset_destroy") {
			harness.Equal(t, "subject of "+string(e.Event), e.Subject, "set")
		}
		v.Expect(files, "create d")
	})
}

func TestOnlyWhatIsWantedIsRecordedAndOnlyOnce(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("in")
		v.Write("in/unheard", "x")
		harness.Equal(t, "records with no feed", v.Status().Records, 0)

		v.NewFileset("set", "in")
		var feeds []string
		for range 3 {
			feeds = append(feeds, v.NewFeed("set", "--mask", "create", "--exclude", "*.tmp"))
		}
		before := v.Status().Records
		v.Touch("outside", "in/excluded.tmp", "in/wanted")
		v.Chmod("in/wanted", 0o600)
		for _, feed := range feeds {
			v.Expect(feed, "create in/wanted")
		}
		harness.Equal(t, "records for three feeds", v.Status().Records-before, 1)
	})
}

func TestExcludeFilter(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("src/.git/objects", "build/out", "src/build", "logs")
		feed := v.NewFeed(format.Global, "--mask", "create,rename",
			"--exclude", "*.tmp", "--exclude", ".git", "--exclude", "build/out", "--exclude", v.Path("logs/*.old"))
		v.Touch("a.tmp", "src/b.tmp", "src/.git/objects/c", "build/out/d", "logs/e.old", "a.tmpl", "src/build/out", "logs/e")
		v.Rename("a.tmp", "other.tmp")
		v.Expect(feed, "create a.tmpl", "create src/build/out", "create logs/e")

		v.Rename("other.tmp", "saved")
		if entries := v.Drain(feed); len(entries) != 1 || entries[0].Path != v.Path("saved") {
			t.Errorf("want the rename to a name that is not excluded, got %q", v.Briefs(entries))
		}
	})
}

func TestUserFilter(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Chmod(".", 0o777)
		feed := v.NewFeed(format.Global, "--mask", "create", "--user", fmt.Sprint(harness.Alice.UID), "--user", "root")
		v.Shell(harness.Alice, "mkdir alice").OK()
		v.Shell(harness.Bob, "mkdir bob").OK()
		v.Mkdir("root")
		v.Expect(feed, "create alice", "create root")
	})
}

func TestRateLimitFoldsConsecutiveEntries(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Touch("a", "b")
		v.Own("a", harness.Alice.UID, 0, 0o644)
		limited := v.NewFeed(format.Global, "--mask", "attrib,write", "--ratelimit")
		full := v.NewFeed(format.Global, "--mask", "attrib,write")
		for _, name := range []string{"a", "a", "a", "b", "b", "a"} {
			v.Chmod(name, 0o600)
		}
		v.Shell(harness.Alice, "chmod 640 a; chmod 644 a").OK()
		v.Write("a", "x")
		v.Expect(limited, "attrib a", "attrib b", "attrib a", "attrib a", "write a")
		harness.Equal(t, "entries without the limit", len(v.Drain(full)), 9)
	})
}
