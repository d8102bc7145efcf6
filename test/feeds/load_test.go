package feeds

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestDeepPathsAreReportedParentsFirst(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		harness.Together(t, 4, func(worker int) error {
			for _, top := range harness.Numbered(fmt.Sprint("w", worker, "-"), 50) {
				dir := v.Path(top + "/2/3/4/5/6/7/8/9/10")
				if err := errors.Join(os.MkdirAll(dir, 0o755), harness.Append(dir+"/f", "x")); err != nil {
					return err
				}
			}
			return nil
		})
		entries := v.Drain(feed)
		harness.WantSeqs(t, entries, 1, 200*11)
		v.WantReplay(entries)
	})
}

func TestConcurrentRenamesReplay(t *testing.T) {
	harness.EachSeed(t, []uint64{1}, replayConcurrentRenames)
}

func replayConcurrentRenames(t *testing.T, seed uint64) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "replicate")
		dirs := harness.Numbered("d", 4)
		var slots []string
		for _, dir := range dirs {
			v.Mkdir(dir)
			names := harness.Numbered(dir+"/f", 6)
			v.Touch(names[:4]...)
			slots = append(slots, names...)
		}
		harness.Together(t, 4, func(worker int) error {
			random := rand.New(rand.NewPCG(seed, uint64(worker)))
			for renames := 0; renames < 2000; {
				names, flags := slots, uint(unix.RENAME_NOREPLACE)
				if n := random.IntN(10); n == 0 {
					names, flags = dirs, unix.RENAME_EXCHANGE
				} else if n < 5 {
					flags = unix.RENAME_EXCHANGE
				}
				pair := random.Perm(len(names))
				err := unix.Renameat2(unix.AT_FDCWD, v.Path(names[pair[0]]), unix.AT_FDCWD, v.Path(names[pair[1]]), flags)
				if err == nil {
					renames++
				} else if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EEXIST) {
					return err
				}
			}
			return nil
		})
		v.WantReplay(v.Drain(feed))
	})
}

func TestRemovedTreeKeepsItsPaths(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.New(t, harness.Options{Mode: mode})
		v.Shell(harness.Root, "mkdir -p top/{a,b}/{c,d}/{e,f}; touch top/x top/{a,b}/x top/{a,b}/{c,d}/{e,f}/{x,y}").OK()
		want := v.Names()
		v.Start()
		feed := v.NewFeed(format.Global, "--mask", "delete")
		v.Shell(harness.Root, "rm -r top").OK()
		var got []string
		for _, e := range v.Drain(feed) {
			kind := e.Kind()
			if kind == "" && mode == harness.Watch { // Of what is gone, fanotify says only that it was no directory.
				kind = "file"
			}
			got = append(got, v.Rel(e.Path)+" "+kind)
		}
		harness.WantLines(t, "removed", harness.Sorted(got), want)
	})
}

func TestUnpackingGoSource(t *testing.T) {
	harness.NeedTools(t, "go", "tar")
	plain := harness.NewTree(t, harness.NewFS(t, harness.Tmpfs, 0).Dir)
	archive := filepath.Join(harness.NewFS(t, harness.Tmpfs, 0).Dir, "src.tar")
	plain.Shell(harness.Root, `tar cf "$1" -C "$(go env GOROOT)/src/.." src; tar xf "$1"`, archive).OK()
	want := plain.Snapshot()

	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, Timeout: 6 * time.Minute})
		feed := v.NewFeed(format.Global)
		harness.Spawn(t, v.Script(`tar xf "$1"`, archive)).WaitUpTo(5 * time.Minute).OK()
		entries := v.Drain(feed)
		harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
		links := len(harness.OfType(entries, format.TypeLink))
		harness.Equal(t, "creations", len(harness.OfType(entries, format.TypeCreate))+links, len(want))
		v.WantReplay(entries)
		v.Stop()
		harness.WantLines(t, "the tree against a plain one", v.Snapshot(), want)
		v.Shell(harness.Root, `tar --compare -f "$1"`, archive).OK()
	})
}
