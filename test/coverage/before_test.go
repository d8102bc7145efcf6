package coverage

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/test/harness"
)

// A holder opens a way to a volume's plain files. It returns what names it in a message,
// and a function that closes the way.
type holder func(t *testing.T, v *harness.Volume) (name string, release func())

func inContainer(script string) holder {
	return func(t *testing.T, v *harness.Volume) (string, func()) {
		c := contain(t, v, script)
		return c.name(), func() { end(c.Process) }
	}
}

func bound(name string) holder {
	return func(t *testing.T, v *harness.Volume) (string, func()) {
		at, release := bind(t, v, v.Path(name))
		return at.Dir, release
	}
}

func inProcess(script string) holder {
	return func(t *testing.T, v *harness.Volume) (string, func()) {
		p := harness.Spawn(t, v.Script(script+"; echo ready; exec sleep 600", v.Outside))
		p.WaitForOutput("ready")
		return fmt.Sprintf("(pid %d)", p.PID()), func() { end(p) }
	}
}

func overlaid(t *testing.T, v *harness.Volume) (string, func()) {
	other := harness.NewTree(t, filepath.Join(v.Outside, "layer"))
	at, release := mountAt(t, filepath.Join(v.Outside, "merged"), "overlay", "overlay", 0, "lowerdir="+other.Dir+":"+v.Path("d"))
	return "overlay at " + at.Dir, release
}

// inThread makes a namespace that no process has, but only one thread of the test.
func inThread(t *testing.T, v *harness.Volume) (string, func()) {
	made, released := make(chan error), make(chan struct{})
	kernel.GoOnOwnThread(func() {
		made <- mounttest.Contain(v.Dir)
		select {
		case <-released:
		case <-t.Context().Done():
		}
	})
	harness.Check(t, <-made)
	return fmt.Sprintf("(pid %d)", os.Getpid()), func() { close(released) }
}

// inFile makes a namespace that has no process, and is kept by a bound file.
func inFile(t *testing.T, v *harness.Volume) (string, func()) {
	// The kernel refuses to bind a namespace where the bind would propagate, as it does
	// under systemd once a service has a namespace of its own.
	keeper, _ := mountAt(t, filepath.Join(v.Outside, "keeper"), "tmpfs", "tmpfs", 0, "")
	harness.Check(t, unix.Mount("", keeper.Dir, "", unix.MS_PRIVATE, ""))
	file := keeper.Path("namespace")
	harness.Check(t, os.WriteFile(file, nil, 0o600))
	// It also refuses to bind a namespace that it takes for older than ours, and the
	// numbers that it goes by come from each processor's own stock.
	harness.WaitFor(t, "a namespace that can be bound", func() bool {
		c := contain(t, v, "")
		defer end(c.Process)
		return unix.Mount(fmt.Sprintf("/proc/%d/ns/mnt", c.PID()), file, "", unix.MS_BIND, "") == nil
	})
	t.Cleanup(func() { _ = unix.Unmount(file, unix.MNT_DETACH) }) // The test may have done it.
	return file, func() { harness.Check(t, unix.Unmount(file, unix.MNT_DETACH)) }
}

func mapped(t *testing.T, v *harness.Volume) (string, func()) {
	harness.Run(t, exec.Command("sh", "-c", `cp "$(command -v sleep)" "$0"`, v.Path("sleep"))).OK()
	p := harness.Spawn(t, v.Command(v.Path("sleep"), "600"))
	harness.WaitFor(t, "the program to be mapped", func() bool {
		maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", p.PID()))
		return strings.Contains(string(maps), v.Path("sleep"))
	})
	return fmt.Sprintf("sleep (pid %d)", p.PID()), func() { end(p) }
}

var holders = map[string]holder{
	"a private namespace":        inContainer(""),
	"a container with the whole": inContainer(`mount --bind "$1" "$3"; umount -l "$2"`),
	"a container with a part":    inContainer(`mount --bind "$1/d" "$3"; umount -l "$2"`),
	"a container with one file":  inContainer(`: >"$3/f"; mount --bind "$1/d/f" "$3/f"; umount -l "$2"`),
	"a thread's namespace":       inThread,
	"a file's namespace":         inFile,
	"a bind of the directory":    bound("."),
	"a bind of a part":           bound("d"),
	"a bind of the parent":       bound(".."),
	"an overlay":                 overlaid,
	"an open file":               inProcess("exec 3<d/f; cd /"),
	"a working directory":        inProcess("cd d"),
	"a mapping":                  mapped,
	"a bind that was detached":   inProcess(`mkdir "$1/b"; mount --bind d "$1/b"; cd "$1/b"; umount -l "$1/b"`),
}

func TestAWayAroundRefusesTheStartOrShowsInStatus(t *testing.T) {
	for name, hold := range holders {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{})
			v.Mkdir("d")
			v.Touch("d/f")
			holder, release := hold(t, v)
			tryStart(v).Fails(unix.EBUSY, holder, "--force")
			harness.WantLines(t, "mounts after the refusal", v.Mounts(), nil)

			if r := tryStart(v, "--force").OK(); !strings.Contains(r.Stderr, holder) {
				t.Errorf("want a note on %s from %v", holder, r)
			}
			wantProblem(t, v, "recording is incomplete", holder)

			// The next server must work it out again, and is not held up by it.
			v.Crash()
			wantProblem(t, v, "recording is incomplete", holder)
			release()
			awaitHealthy(t, v)
		})
	}
}

func TestWhatTheMountCoversIsNoObstacle(t *testing.T) {
	// Each script runs in a slave of a container that has the file system as a shared mount.
	for name, script := range map[string]string{
		"a service with its own namespace": ``,
		"a service that binds in place":    `mount --bind "$1" "$1"; mount --bind "$1/d" "$1/d"`,
		"a slave bind of the directory":    `mount --bind "$1" "$3"; umount -l "$2"`,
		"a slave bind of the parent":       `mount --bind "$2" "$3"; umount -l "$2"`,
		"a container with a sibling":       `mount --bind "$1-2" "$3"; mount --make-private "$3"; umount -l "$2"; cd "$3"`,
		"a namespace that hides it":        `mount --make-private "$2"; mount -t tmpfs other "$2"; mkdir "$1"; cd "$1"`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{})
			v.Mkdir("d", "../vol-2")
			empty := harness.NewTree(t, filepath.Join(v.Outside, "empty"))
			const outer = `mount --make-shared "$2"
				unshare --mount --propagation slave sh -ec "$4"'
					: >"$0"; exec sleep 600' "$3.ready" "$1" "$2" "$3" &
				trap 'kill $!' EXIT
				until [ -e "$3.ready" ]; do kill -0 $!; sleep 0.05; done
				"$5" mount "$1"
				"$5" status --check "$1" || failed=1
				"$5" umount "$1"
				[ -z "$failed" ]`
			// The test's own namespace must not have the files either.
			cmd := v.Command("sh", "-ec", `echo copied; until [ -e "$3.go" ]; do sleep 0.05; done; `+outer,
				"sh", v.Dir, v.FS.Dir, empty.Dir, script, harness.Built(t, "bin/lfs"))
			host := harness.SpawnContained(t, cmd, v.Dir, v.Outside)
			host.WaitForOutput("copied")
			harness.Check(t, unix.Unmount(v.FS.Dir, unix.MNT_DETACH))
			harness.Check(t, os.WriteFile(empty.Dir+".go", nil, 0o600))
			host.Wait().OK()
		})
	}
}

func TestTheBackingDirectoryIsNoProblem(t *testing.T) {
	v := harness.New(t, harness.Options{Backing: true})
	bind(t, v, v.BackingDir)
	v.Start()
	v.Lfs("status", "--check").OK()
}

func TestBtrfsTopLevelIsReportedButNotRefused(t *testing.T) {
	fs := harness.NewFS(t, harness.Btrfs, 0)
	makeSubvolume(t, filepath.Join(fs.Dir, "@"))
	point := filepath.Join(harness.Scratch(t), "root")
	root, _ := mountAt(t, point, filepath.Join(fs.Dir, "@"), "", unix.MS_BIND, "")
	v := harness.Start(t, harness.Options{FS: &harness.FS{Dir: root.Dir}})
	wantProblem(t, v, "btrfs top level at "+fs.Dir)
	harness.Check(t, unix.Unmount(fs.Dir, unix.MNT_DETACH))
	wantHealthy(t, v)
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("f")
	v.Expect(feed, "create f")
}

func TestAWayToTheMountPointOfABackingDirectory(t *testing.T) {
	for _, name := range []string{"a container with the whole", "a bind of the directory", "a working directory"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{Backing: true})
			v.Mkdir("d")
			holder, release := holders[name](t, v)
			tryStart(v).Fails(unix.EBUSY, holder, "--force")
			tryStart(v, "--force").OK()
			feed := v.NewFeed(format.Global, "--mask", "create")
			wantProblem(t, v, "recording is incomplete", holder)
			v.Lfs("restart").OK()
			wantProblem(t, v, "recording is incomplete", holder)
			release()
			awaitHealthy(t, v)
			v.Touch("f")
			v.Expect(feed, "create f") // None of the volume's files could change, so there is no gap.
		})
	}
}
