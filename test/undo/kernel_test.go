package undo

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func mapShared(t *testing.T, f *os.File, length int) []byte {
	t.Helper()
	mapping, err := unix.Mmap(int(f.Fd()), 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	harness.Check(t, err)
	t.Cleanup(func() { harness.Check(t, unix.Munmap(mapping)) })
	return mapping
}

func readThrough(t *testing.T, f *os.File) string {
	t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(f, 0, mib))
	harness.Check(t, err)
	return string(data)
}

func TestOpenFilesSeeTheOldData(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "printf old >same; printf old >grown; printf 'old and long' >cut")
	v.mark("m")
	v.sh("printf new 1<>same; printf 'new and long' 1<>grown; printf new >cut")
	files := map[*os.File]string{
		v.Open("same", os.O_RDONLY): "old", v.Open("grown", os.O_RDONLY): "old", v.Open("cut", os.O_RDONLY): "old and long",
	}
	for f := range files {
		harness.Equal(t, "before", readThrough(t, f)[:3], "new")
	}
	mapping := mapShared(t, v.Open("same", os.O_RDWR), 3)
	harness.Equal(t, "the mapping before", string(mapping), "new")
	v.rollback("", "m", "--yes").OK()
	harness.Equal(t, "the mapping", string(mapping), "old")
	for f, want := range files {
		harness.Equal(t, f.Name(), readThrough(t, f), want)
	}
}

func TestUnsyncedMappingsFallOnTheRightSideOfAMark(t *testing.T) {
	t.Parallel()
	v := newVolume(t, on(t, harness.Ext4))
	v.sh("printf 000 >f; printf 000 >g")
	v.Start()
	mapping, early := mapShared(t, v.Open("f", os.O_RDWR), 3), v.Open("g", os.O_WRONLY)
	mapping[0] = '1'
	_, err := early.WriteString("1")
	harness.Check(t, err)
	v.undoOn(format.Global)
	mapping[1] = '2'
	before := v.mark("m")
	mapping[2] = '3'
	_, err = early.WriteString("2")
	harness.Check(t, err)

	v.restores("m", before)
	harness.Equal(t, "at the mark", string(mapping)+" "+v.Read("g"), "120 100")
	v.rollback("", fmt.Sprint(v.undoInfo().Horizon.Epoch), "--yes").OK()
	harness.Equal(t, "when undo began", string(mapping), "100")
}

func TestAtimeMovedThroughAnOldDescriptor(t *testing.T) {
	t.Parallel()
	v := start(t, on(t, harness.Ext4), fill("f", 2))
	f := v.Open("f", os.O_RDWR)
	read := func(offset int64) {
		_, err := f.ReadAt(make([]byte, 1), offset)
		harness.Check(t, err)
	}
	read(0)
	v.sh("touch -d 2001-01-01 f")
	before := v.mark("m")
	read(mib + mib/2)
	v.Write("f", "more")
	v.restores("m", before)
}

func TestAShellKeepsWorking(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ change, thenDo string }{
		"emptied": {"rm -r deep h", "cat h"},
		"renamed": {`mv "$0/a/sub" "$0/b"; rm h`, "cat h"},
		// As anywhere, the kernel holds a deleted working directory for dead.
		"deleted": {`rm -r "$0/a"`, `cd "$PWD"; cat h`},
	} {
		t.Run(name, func(t *testing.T) {
			v := start(t, harness.Options{}, twoTrees)
			v.mark("m")
			cmd := v.Script(fmt.Sprintf(`cd a/sub; %s; ls -A . >/dev/null 2>&1 || :; test ! -e h; echo ready; read -r
				%s; echo x >made; ls; env pwd -P`, c.change, c.thenDo))
			goOn, err := cmd.StdinPipe()
			harness.Check(t, err)
			shell := harness.Spawn(t, cmd)
			shell.WaitForOutput("ready")
			v.rollback("", "m", "--yes").OK()
			_, err = io.WriteString(goOn, "\n")
			harness.Check(t, err)
			harness.WantLines(t, "the shell", shell.Wait().OK().Lines(), []string{"ready", "3", "deep", "h", "made", v.Path("a/sub")})
		})
	}
}

// The feed gives the order: no user's change may lie among those of the rollback.
func TestWritersAreHeldOff(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "mkdir d; touch d/{1..400}; echo old >d/log")
	v.mark("m")
	v.sh("rm d/[1-9]*")
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	log := v.Open("d/log", os.O_WRONLY|os.O_APPEND)
	var rounds, stopAt atomic.Int64
	stopAt.Store(1 << 62)
	writer := harness.Go(func() (err error) {
		for ; err == nil && rounds.Load() < stopAt.Load(); rounds.Add(1) {
			_, err = fmt.Fprintln(log, "line")
			err = errors.Join(err, os.Mkdir(v.Path(fmt.Sprint("d/new", rounds.Load())), 0o755))
		}
		return err
	})
	harness.WaitFor(t, "the writer", func() bool { return rounds.Load() > 3 })
	_, err := v.Client().Rollback(harness.Context(t), llapi.AtMark("m"), llapi.RollbackOptions{Path: v.Path("d")})
	stopAt.Store(rounds.Load() + 3)
	harness.Check(t, errors.Join(err, harness.Receive(t, "the writer", writer)))

	var order []byte
	for _, e := range harness.OfType(v.Drain(feed), format.TypeCreate) {
		order = append(order, map[bool]byte{true: 'R', false: 'u'}[e.Flags&format.FlagRollback != 0])
	}
	harness.Equal(t, "the rollback's creations", bytes.Count(order, []byte("R")), 400)
	harness.Equal(t, "the order", string(slices.Compact(order)), "uRu")
	harness.Equal(t, "the log", strings.ReplaceAll(v.Read("d/log"), "line\n", ""), "old\n")
	harness.Equal(t, "what came before", v.sh("ls d | grep -cx new0 || :"), "0")
}
