package coverage

import (
	"io"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// eachKernel also runs a test as on a kernel that can neither expire all names at once, nor
// do without the page cache.
func eachKernel(t *testing.T, test func(t *testing.T, opts harness.Options)) {
	t.Run("as it is", func(t *testing.T) { test(t, harness.Options{}) })
	t.Run("older", func(t *testing.T) {
		test(t, harness.Options{Wrapper: []string{"env", "LFS_KERNEL_WITHOUT=fuse_expire_names,fuse_direct_mmap"}})
	})
}

func fillCaches(v *harness.Volume) {
	v.Shell(harness.Root, "ls -lR; cat same grown; ! stat new").OK()
}

func changeAround(plain harness.Tree) {
	plain.Shell(harness.Root, "printf later >same; printf 'much later' >grown; printf made >new; mv d moved; chmod 600 same").OK()
}

func makeFiles(v *harness.Volume) {
	v.Write("same", "first")
	v.Write("grown", "first")
	v.Mkdir("d")
}

func wantChangesSeen(t *testing.T, v *harness.Volume) {
	t.Helper()
	harness.Equal(t, "a file of the same size", v.Read("same"), "later")
	harness.Equal(t, "a file that has grown", v.Read("grown"), "much later")
	harness.Equal(t, "a name that was missing", v.Read("new"), "made")
	harness.Equal(t, "a mode", v.Stat("same").Mode&0o777, 0o600)
	_, err := os.Stat(v.Path("d"))
	harness.WantErrno(t, "a name that has gone", err, unix.ENOENT)
	harness.WantLines(t, "the listing", v.Names(), []string{"grown file", "moved dir", "new file", "same file"})
}

func readFromStart(t *testing.T, f *os.File) string {
	t.Helper()
	text, err := io.ReadAll(io.NewSectionReader(f, 0, 100))
	harness.Check(t, err)
	return string(text)
}

func TestNothingStaleIsServedWithForce(t *testing.T) {
	eachKernel(t, func(t *testing.T, opts harness.Options) {
		opts.Flags = []string{"--force"}
		v := harness.New(t, opts)
		makeFiles(v)
		plain := contain(t, v, "").view(t, v.Dir)
		v.Start()
		fillCaches(v)
		open := v.Open("grown", os.O_RDONLY)
		harness.Equal(t, "an open file", readFromStart(t, open), "first")
		changeAround(plain)
		harness.Equal(t, "that file later", readFromStart(t, open), "much later")
		wantChangesSeen(t, v)
	})
}

func TestCachesAreDroppedWhenAWayAppears(t *testing.T) {
	eachKernel(t, func(t *testing.T, opts harness.Options) {
		v := harness.Start(t, opts)
		makeFiles(v)
		fillCaches(v)
		open, dir := v.Open("same", os.O_RDONLY), v.Open("d", os.O_RDONLY)
		harness.Equal(t, "an open file", readFromStart(t, open), "first")
		parent, release := bind(t, v, v.FS.Dir)
		plain := harness.NewTree(t, parent.Path(v.Name))
		changeAround(plain)
		wantProblem(t, v, parent.Dir)
		harness.Equal(t, "that file later", readFromStart(t, open), "later")
		wantChangesSeen(t, v)

		// What is changed last must not be hidden when caching resumes.
		dir.Close()
		plain.Shell(harness.Root, "printf final >same").OK()
		release()
		awaitHealthy(t, v)
		harness.Equal(t, "a file at the end", v.Read("same"), "final")
	})
}

func TestFeedsEndUpTrue(t *testing.T) {
	for name, open := range map[string]func(*testing.T, *harness.Volume) (harness.Tree, func()){
		"a bind of the parent": func(t *testing.T, v *harness.Volume) (harness.Tree, func()) {
			parent, release := bind(t, v, v.FS.Dir)
			return harness.NewTree(t, parent.Path(v.Name)), release
		},
		"a namespace that unmounts": func(t *testing.T, v *harness.Volume) (harness.Tree, func()) {
			c := contain(t, v, `umount "$1"`)
			return c.view(t, v.Dir), func() { end(c.Process) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Start(t, harness.Options{})
			feed := v.NewFeed(format.Global, "--mask", "create,write")
			plain, release := open(t, v)
			awaitLog(t, v, "recording is incomplete") // Nothing asks for the status.
			wantAmong(t, v.Briefs(v.Drain(feed)), "gap", "gap_end")
			plain.Write("unseen", "x")
			release()
			awaitLog(t, v, "nothing goes around the mount any more")
			wantAmong(t, v.Briefs(v.Drain(feed)), "gap", "write unseen rescan", "gap_end")
			wantHealthy(t, v)
			v.Touch("seen")
			v.Expect(feed, "create seen")
		})
	}
}

func TestAWayThatEndsWhileTheServerIsDead(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, next harness.Mode) {
		v := harness.Start(t, harness.Options{})
		feed := v.NewFeed(format.Global, "--mask", "write")
		parent, release := bind(t, v, v.FS.Dir)
		wantProblem(t, v, parent.Dir)
		v.Drain(feed)
		parent.Write(v.Name+"/unseen", "x")
		v.Kill()
		release()
		v.Mode = next
		v.Start()
		wantAmong(t, v.Briefs(v.Drain(feed)), "write unseen rescan")
		wantHealthy(t, v)
	})
}

func TestACopyOfTheMountIsNoProblem(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Mkdir("d")
	c := contain(t, v, `mount --bind "$1/d" "$3"; cd "$3"; : >f`)
	bind(t, v, v.Dir)
	wantHealthy(t, v)
	end(c.Process)
	v.Expect(feed, "create d", "create d/f")
}

func TestUndoRefusesWhatWasChangedAround(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Write("f", "first")
	v.Lfs("undo", "on", format.Global).OK()
	v.Lfs("epoch", "mark", "before").OK()
	parent, release := bind(t, v, v.FS.Dir)
	wantProblem(t, v, parent.Dir)
	parent.Write(v.Name+"/f", "around")
	v.Lfs("rollback", "--to", "before", "--yes").Fails(unix.ESTALE, v.Path("f"), "around the mount")
	release()
	awaitHealthy(t, v)
	v.Lfs("rollback", "--to", "before", "--yes").Fails(unix.ESTALE, v.Path("f"), "around the mount")
}

// A disk that comes late at boot is mounted over a volume that started on its bare mount point.
func TestAMountThatItsPathNoLongerLeadsTo(t *testing.T) {
	for name, backing := range map[string]bool{"in place": false, "with a backing directory": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			fs := harness.NewFS(t, harness.Tmpfs, 0)
			parent := harness.NewTree(t, filepath.Join(fs.Dir, "parent"))
			v := harness.Start(t, harness.Options{FS: &harness.FS{Dir: parent.Dir}, Backing: backing})
			wantLost := func() { v.Lfs("status", "--check").Fails(unix.EUCLEAN, v.Dir+" no longer leads to") }
			for _, point := range []string{v.Dir, parent.Dir} {
				harness.Check(t, unix.Mount("late", point, "tmpfs", 0, ""))
				wantLost()
				harness.Check(t, unix.Unmount(point, unix.MNT_DETACH))
				wantHealthy(t, v)
			}
			harness.Check(t, os.Rename(parent.Dir, parent.Dir+".old"))
			wantLost()
			harness.Check(t, os.Rename(parent.Dir+".old", parent.Dir))
			wantHealthy(t, v)
		})
	}
}

// The server has a namespace of its own here, in which no other test changes the mounts. It
// is stopped by a signal while the bind exists, and so cannot see it.
func TestABindThatNoLookSawLeavesNothingStale(t *testing.T) {
	v := harness.New(t, harness.Options{})
	const script = `# The private copies of other tests' feed files would leave the table whenever those end.
		awk '/ - fuse.llfeed / && $5 ~ /\/feed$/ { print $5 }' /proc/self/mountinfo | xargs -r umount -lcn || :
		mkdir "$1/fs" "$1/bound"; mount -t tmpfs scratch "$1/fs"; mkdir "$1/fs/vol"; : >"$1/fs/vol/f"
		"$2" mount "$1/fs/vol" --foreground & server=$!
		trap 'kill -CONT $server; kill $server; wait' EXIT TERM
		until "$2" status vol >/dev/null 2>&1; do kill -0 $server; sleep 0.05; done
		"$2" feed new GLOBAL --name all --mask delete
		stat "$1/fs/vol/f"
		kill -STOP $server
		while grep -h '^State:' /proc/$server/task/*/status | grep -qv stopped; do sleep 0.05; done
		mount --bind "$1/fs" "$1/bound"; rm "$1/bound/vol/f"; umount "$1/bound"
		kill -CONT $server
		for try in $(seq 200); do [ -e "$1/fs/vol/f" ] || break; sleep 0.05; done
		[ ! -e "$1/fs/vol/f" ]
		[ -z "$("$3" all --drain)" ] # It could have been any mount, so there is no gap.`
	cmd := v.Command("sh", "-ec", script, "sh", v.Outside, harness.Built(t, "bin/lfs"), harness.Built(t, "bin/feedcat"))
	harness.SpawnContained(t, cmd, v.Outside).Wait().OK()
}
