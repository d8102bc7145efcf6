package sinks

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestTreeFollowsEveryKindOfChange(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Shell(harness.Root, "mkdir -p a/sub b; echo 1 >a/sub/f; echo 22 >b/g; ln b/g twin; ln -s b/g link; mkfifo fifo").OK()
		d := newDatabase(newCluster(t), v, format.Global)
		d.drain()
		d.wantTree()

		v.Shell(harness.Root, `
			echo more >>twin; chown 7:8 a/sub/f; chmod 4711 a/sub/f; ln twin third; ln twin fourth
			echo new >new; mv new third; rm fourth
			exec 3>open; rm open; echo nameless >&3`).OK()
		exchange(t, v, "a", "b")
		exchange(t, v, "fifo", "b/sub")
		tmp := v.Open("a", unix.O_TMPFILE|os.O_WRONLY)
		_, err := tmp.WriteString("text")
		harness.Check(t, err)
		harness.Check(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprintf("/proc/self/fd/%d", tmp.Fd()), unix.AT_FDCWD, v.Path("a/tmp"), unix.AT_SYMLINK_FOLLOW))
		harness.Check(t, tmp.Close())
		d.drain()
		d.wantTree()

		const versions = `SELECT ctid::text FROM lfs_files WHERE name IN ('g', 'tmp') ORDER BY name`
		before := column[string](d.cluster, versions)
		v.Rename("a", "b/renamed")
		d.drain()
		d.wantTree()
		harness.WantLines(t, "rows below a renamed directory", column[string](d.cluster, versions), before)
		d.wantRescans(1)
	})
}

func TestTreeKeepsToTheFileset(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Shell(harness.Root, `
			mkdir -p above/in/{private,leaves/deep,returns} out/comes/{deep,cache} later
			touch above/in/{private/f,leaves/deep/f,returns/f} out/comes/{deep/f,f.tmp,cache/f} later/f single`).OK()
		v.NewFileset("set", "above/in", "single")
		v.Lfs("fileset", "remove", "set", v.Path("above/in/private")).OK()
		d := newDatabase(newCluster(t), v, "set", "--exclude", "*.tmp", "--exclude", "**/comes/cache")
		want := func(roots ...string) {
			t.Helper()
			d.drain()
			for i := range roots {
				roots[i] = v.Path(roots[i])
			}
			d.wantTree(append(roots, "(", "-name", "private", "-o", "-name", "*.tmp", "-o", "-path", "*/comes/cache", ")", "-prune", "-o")...)
		}
		want("above/in", "single")

		v.Shell(harness.Root, `
			mv above/in/leaves out; mv out/comes above/in
			mv above/in/returns out; echo changed >out/returns/f; mv out/returns above/in
			ln above/in/returns/f out/alias
			echo saved >single.new; mv single.new single`).OK()
		want("above/in", "single")

		v.Shell(harness.Root, "mv above/in/comes above/in/came; mv above/in above/root; mv above over; mv single out/single").OK()
		exchange(t, v, "over/root/returns", "out/leaves")
		want("over/root", "out/single")

		v.Lfs("fileset", "add", "set", v.Path("later")).OK()
		v.Lfs("fileset", "remove", "set", v.Path("over/root")).OK()
		want("later", "out/single")
		d.wantRescans(1)
	})
}

func TestRescansHealTheTree(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		d, v := startDatabase(t, mode)
		outside := filepath.Join(v.FS.Dir, "outside")
		v.Shell(harness.Root, `mkdir -p gone/deep moved/deep to "$1/deep"; touch {gone,moved,"$1"}/deep/f changed deleted`, outside).OK()
		sink := d.follow()
		waitUntilAcknowledged(t, v, d.feed)

		v.Stop()
		time.Sleep(50 * time.Millisecond) // Time must pass, or the rescan's allowance for the coarse clock covers the set-up.
		v.Shell(harness.Root, `rm -r gone deleted; mv moved to; mv "$1" arrived; echo text >changed`, outside).OK()
		v.Start()
		waitUntilAcknowledged(t, v, d.feed)
		d.wantTree()

		v.Crash()
		v.Mkdir("after")
		waitUntilAcknowledged(t, v, d.feed)
		stop(sink)
		d.wantTree()
		d.wantRescans(1)

		d.exec(`DELETE FROM lfs_files WHERE name = 'changed'; UPDATE lfs_files SET name = 'wrong', size = 9 WHERE name = 'f'`)
		v.Lfs("feed", "rescan", d.feed).OK()
		d.drain()
		d.wantTree()
		d.wantEachEntryOnce()
	})
}

func TestMissedEntriesBringARescan(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	v.Touch("a", "b")
	d.drain()
	for i, more := range [][]string{nil, {"later"}} {
		v.Remove([]string{"a", "b"}[i])
		v.Drain(d.feed)
		v.Touch(more...)
		wantText(t, d.drain().Stderr, "missed 1 of its entries")
		d.wantTree()
	}
	harness.Equal(t, "missed", d.number(`SELECT missed FROM lfs_streams`), 2)
}

func TestTreeSurvivesARestoreFromABackup(t *testing.T) {
	d, v := startDatabase(t, harness.Mount)
	v.Mkdir("dir/sub")
	v.Stop()
	backup := filepath.Join(v.FS.Dir, "backup")
	harness.Run(t, exec.Command("cp", "-a", v.Dir, backup)).OK()
	v.Start()
	v.Touch(harness.Numbered("lost", 30)...)
	d.drain()

	// All files have new FIDs, and the feed gives out numbers that the database has.
	v.Stop()
	harness.Check(t, os.RemoveAll(v.Dir))
	harness.Check(t, os.Rename(backup, v.Dir))
	v.Start()
	v.Touch("dir/new")
	wantText(t, d.drain().Stderr, "a new stream")
	d.wantTree()
	harness.Equal(t, "creations", d.number(`SELECT count(*) FROM lfs_entries WHERE type = 'create'`), 33)
}

// The sink's listings are ahead of its entries by a varying distance here.
func TestTreeConvergesUnderRandomChanges(t *testing.T) {
	harness.EachSeed(t, []uint64{1}, convergeUnderRandomChanges)
}

func convergeUnderRandomChanges(t *testing.T, seed uint64) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Mkdir("in", "out")
		v.NewFileset("in", "in")
		d := newDatabase(newCluster(t), v, "in", "--mask", "replicate")
		random := rand.New(rand.NewPCG(seed, 0))
		path := func() string {
			name := []string{"in", "in", "out"}[random.IntN(3)]
			for range 1 + random.IntN(3) {
				name += "/" + string(rune('a'+random.IntN(3)))
			}
			return v.Path(name)
		}
		change := func() error {
			switch a, b := path(), path(); random.IntN(12) {
			case 0, 1, 2:
				return os.Mkdir(a, 0o755)
			case 3:
				return harness.Append(a, "text")
			case 4, 5:
				return os.Remove(a)
			case 6:
				return os.Chmod(a, 0o700|os.FileMode(random.IntN(0o100)))
			case 7, 8:
				return unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE)
			default:
				return unix.Rename(a, b)
			}
		}
		for round := range 8 {
			var sink *harness.Process
			if round%2 == 0 {
				sink = d.follow()
			}
			for done := 0; done < 200; {
				if change() == nil { // Most random changes make no sense.
					if done++; done == 100 && round%4 == 2 {
						v.Lfs("feed", "rescan", d.feed).OK()
					}
				}
			}
			if sink != nil {
				waitUntilAcknowledged(t, v, d.feed)
				stop(sink)
			}
			d.drain()
			d.wantTree(v.Path("in"))
		}
	})
}

func TestTreeEqualsFindAfterGosSourceWithCrashes(t *testing.T) {
	goRoot := strings.TrimSpace(harness.Run(t, exec.Command("go", "env", "GOROOT")).OK().Stdout)
	d, v := startFastDatabase(t, newCluster(t), "file", 8*time.Minute)
	d.drain()
	sink := d.follow()
	work := harness.Spawn(t, v.Script(`
		tar -C "$1" -ch src | tar -x
		chmod -R u+w src/net
		mv src source; mv source/cmd source/net/cmd; mv source/net/http http
		rm -r source/net/cmd/vendor source/crypto; find source/runtime -name '*_test.go' -delete`, goRoot))
	progress := func() {
		t.Helper()
		from := v.FeedInfo(d.feed).AckedSeq
		harness.WaitFor(t, "the sink to make progress", func() bool { return v.FeedInfo(d.feed).AckedSeq > from+2000 || work.Exited() })
		if work.Exited() {
			t.Fatalf("the work ended before the crashes: %v", work.Wait())
		}
	}
	progress()
	kill(sink)
	sink = d.follow()
	progress()
	d.crash()
	d.start()
	work.WaitUpTo(6 * time.Minute).OK()
	kill(sink)
	d.drain()
	d.wantEachEntryOnce()
	d.wantTree()
	d.wantRescans(1)
}
