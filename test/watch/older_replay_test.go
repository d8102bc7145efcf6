package watch

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// onOneThread keeps work on one thread. An older kernel merges only each thread's own events.
func onOneThread(work func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	work()
}

// deed is an operation on a name. Each is noted with the file's inode number, and with 0.
type deed struct {
	typ           format.Type
	oldPath, path string
	inode         uint64
}

// witness changes a tree at random, and notes what it has done.
type witness struct {
	churn
	deeds    map[deed]bool
	moveDirs bool
}

func lstat(path string) (st unix.Stat_t) {
	_ = unix.Lstat(path, &st) // Then the operation fails too.
	return st
}

func newWitness(random *rand.Rand, top string, moveDirs bool) *witness {
	own := rand.New(rand.NewPCG(random.Uint64(), 0))
	return &witness{churn: churn{Rand: own, tops: []string{top}}, deeds: map[deed]bool{}, moveDirs: moveDirs}
}

func (w *witness) work() {
	for operations := 1 + w.IntN(20); operations > 0; {
		if w.operate(w.path(), w.path()) {
			operations--
		}
	}
}

func (w *witness) operate(a, b string) bool {
	before := lstat(a)
	isDir := before.Mode&unix.S_IFMT == unix.S_IFDIR
	d := deed{typ: format.TypeCreate, path: a}
	var err error
	switch n := w.IntN(20); {
	case n < 2:
		err = unix.Mkdir(a, 0o755)
	case n < 6:
		err = harness.Append(a, "x")
	case n < 7:
		err = unix.Symlink("/nowhere/at/all", a)
	case n < 8:
		d.path, err = b, unix.Link(a, b)
	case n < 11:
		d.typ, err = format.TypeUnlink, unix.Unlink(a)
	case n < 15:
		d.typ, err = format.TypeUnlink, unix.Rmdir(a)
	case isDir && !w.moveDirs:
		return false
	default:
		d, err = deed{typ: format.TypeRename, oldPath: a, path: b}, unix.Rename(a, b)
	}
	if err != nil {
		return false
	}
	w.deeds[d] = true
	d.inode = max(before.Ino, lstat(a).Ino)
	w.deeds[d] = true
	return true
}

// listing is a copy of the tree that goes by paths alone. It has each name's inode number,
// or 0 if no entry has given it.
type listing map[string]uint64

func list(v *harness.Volume) listing {
	l := listing{}
	for _, line := range v.Names() {
		name, _, _ := strings.Cut(line, " ")
		l[v.Path(name)] = lstat(v.Path(name)).Ino
	}
	return l
}

// cut removes a name and all below it, and returns them with the name left out of their paths.
func (l listing) cut(top string) listing {
	below := listing{}
	for path, inode := range l {
		if path == top || strings.HasPrefix(path, top+"/") {
			below[path[len(top):]] = inode
			delete(l, path)
		}
	}
	return below
}

func (l listing) apply(e format.Entry) {
	switch e.Type {
	case format.TypeCreate, format.TypeLink:
		l.cut(e.Path)
		l[e.Path] = e.FID.Seq
	case format.TypeUnlink:
		l.cut(e.Path)
	case format.TypeRename:
		l.cut(e.Path)
		for rest, inode := range l.cut(e.OldPath) {
			l[e.Path+rest] = inode
		}
		l[e.Path] = e.FID.Seq
	}
}

func (l listing) differsFrom(truth listing) error {
	for path, inode := range truth {
		if told, has := l[path]; !has || (told != 0 && told != inode) {
			return fmt.Errorf("the replay lacks %s with the inode number %d", path, inode)
		}
	}
	if len(l) != len(truth) {
		return fmt.Errorf("the replay ends with %q", slices.Sorted(maps.Keys(l)))
	}
	return nil
}

func (w *witness) confirms(e format.Entry) bool {
	d := deed{typ: e.Type, oldPath: e.OldPath, path: e.Path, inode: e.FID.Seq}
	if d.typ == format.TypeLink {
		d.typ = format.TypeCreate
	}
	return w.deeds[d]
}

// What is not flagged as uncertain has happened, and a replay ends in the true tree unless there is a gap.
func TestOlderKernelTellsOnlyTheTruth(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		const rounds = 50
		v := startWithout(t, linux510, harness.NewFS(t, harness.Ext4, 0))
		feed := v.NewFeed(format.Global, "--mask", "create,link,delete,rename")
		copied, gaps := listing{}, 0
		for range rounds {
			moveDirs, late, racing := random.IntN(3) == 0, random.IntN(2) == 0, random.IntN(3) == 0
			w, rival := newWitness(random, v.Dir, moveDirs), newWitness(random, v.Dir, moveDirs)
			work := func() { onOneThread(w.work) }
			if racing { // Then neither can be sure what it has done, and only the replay is checked.
				work = func() {
					harness.Together(t, 2, func(i int) error { onOneThread([]*witness{w, rival}[i].work); return nil })
				}
			}
			if late {
				v.Paused(work)
			} else {
				work()
			}
			entries := v.Drain(feed)
			for _, e := range entries {
				if e.Event == format.EventGap {
					break
				}
				if e.Flags&format.FlagUncertain == 0 && !racing && !w.confirms(e) {
					t.Fatalf("%q of %v never happened: %q", v.Brief(e), e.FID, v.Briefs(entries))
				}
				copied.apply(e)
			}
			if hasGap(entries) {
				copied = list(v)
				gaps++
			}
			if err := copied.differsFrom(list(v)); err != nil {
				t.Fatalf("%v, after %q", err, v.Briefs(entries))
			}
		}
		t.Logf("%d of %d rounds had a gap", gaps, rounds)
		if gaps > rounds/2 {
			t.Error("that is too many for the replay to prove much")
		}
	})
}
