package nodes

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// nullOpener opens /dev/null for every file.
type nullOpener struct{}

func (nullOpener) Open(_ format.FID, flags int) (int, error) {
	return unix.Open("/dev/null", flags|unix.O_CLOEXEC, 0)
}

func newTable() (*Table, *Node) {
	t := NewTable("/v", format.FID{Seq: 2}, NewDescriptors(nullOpener{}, 64))
	return t, t.Get(fuse.FUSE_ROOT_ID)
}

func dirFile(inode uint64) *tree.File {
	return &tree.File{FID: format.FID{Seq: inode, OID: 7}, Stat_t: unix.Stat_t{Mode: unix.S_IFDIR, Nlink: 2}}
}

func linkedFile(inode uint64) *tree.File {
	return &tree.File{FID: format.FID{Seq: inode, OID: 7}, Stat_t: unix.Stat_t{Mode: unix.S_IFREG, Nlink: 2}}
}

func checkPath(t *testing.T, table *Table, n *Node, name *Name, want string) {
	t.Helper()
	place, gone := table.PlaceOf(n, name)
	if gone {
		place.Path += " (gone)"
	}
	if place.Path != want {
		t.Errorf("the path is %s, want %s", place.Path, want)
	}
}

func TestPathFollowsRenames(t *testing.T) {
	table, root := newTable()
	a, _ := table.Hold(root, "a", dirFile(10), 0)
	b, _ := table.Hold(a, "b", dirFile(11), 0)
	f, _ := table.Hold(b, "f", linkedFile(12), 0)
	if table.Rename(a, root, "a", b, "a") {
		t.Error("a directory has moved below itself")
	}
	table.Rename(b, a, "b", root, "c")
	checkPath(t, table, f, nil, "/v/c/f")
	if above := table.PlaceIn(b, "f").Above; !slices.Equal(above, []format.FID{b.FID, root.FID}) {
		t.Errorf("the directories above are %v", above)
	}
	table.Unlink(f, b, "f")
	checkPath(t, table, f, nil, "/v/c/f (gone)")
}

func TestThreadMeansTheNameThatItLookedUp(t *testing.T) {
	table, root := newTable()
	f, _ := table.Hold(root, "first", linkedFile(10), 1)
	if _, named := table.Hold(root, "second", linkedFile(10), 2); named {
		t.Error("a lookup alone has added a name")
	}
	table.AddName(f, root, "second")
	table.Hold(root, "second", linkedFile(10), 2)
	checkPath(t, table, f, table.PeekName(f, 3), "/v/first")
	checkPath(t, table, f, table.PeekName(f, 2), "/v/second")
	checkPath(t, table, f, table.TakeName(f, 2), "/v/second")
	checkPath(t, table, f, table.TakeName(f, 2), "/v/first")
}

func TestDisownedNodeMakesWayForAnother(t *testing.T) {
	table, root := newTable()
	old, _ := table.Hold(root, "d", dirFile(10), 0)
	table.Disown(old)
	fresh, _ := table.Hold(root, "d", dirFile(10), 0)
	if fresh == old || fresh.ID <= LastReservedID || table.Get(old.ID) != old || table.Find(old.FID) != fresh {
		t.Errorf("the old node has id %d, and the new one %d", old.ID, fresh.ID)
	}
}

// randomTable looks files up, links, renames and unlinks them. It returns a node for each lookup.
func randomTable(seed uint64) (*Table, []*Node) {
	random := rand.New(rand.NewPCG(seed, 0))
	table, root := newTable()
	dirs := []*Node{root}
	var held []*Node
	for i := range uint64(300) {
		dir := dirs[random.IntN(len(dirs))]
		text := fmt.Sprint("n", i)
		choice := random.IntN(6)
		if choice == 0 || len(held) == 0 {
			n, _ := table.Hold(dir, text, dirFile(1000+i), 0)
			dirs = append(dirs, n)
			held = append(held, n)
			continue
		}
		n := held[random.IntN(len(held))]
		oldDir, oldText := table.Split(table.PeekName(n, 0))
		switch choice {
		case 1:
			table.Rename(n, oldDir, oldText, dir, text)
		case 2:
			table.Unlink(n, oldDir, oldText)
		default:
			n, _ = table.Hold(dir, text, linkedFile(10+random.Uint64N(4)), 0)
			table.AddName(n, dir, text)
			held = append(held, n)
		}
	}
	random.Shuffle(len(held), func(i, j int) { held[i], held[j] = held[j], held[i] })
	return table, held
}

func TestTableSurvivesHandoverAndEmpties(t *testing.T) {
	for seed := range uint64(20) {
		before, held := randomTable(seed)
		var packed bytes.Buffer
		if err := before.Encode(&packed, func(int) {}); err != nil {
			t.Fatal(err)
		}
		after, _ := newTable()
		if err := after.Decode(packed.Bytes(), before.LastSpareID()); err != nil {
			t.Fatal(err)
		}
		for _, n := range held {
			want, _ := before.PlaceOf(n, nil)
			got, _ := after.PlaceOf(after.Get(n.ID), nil)
			if got.Path != want.Path || after.Get(n.ID).flags() != n.flags() {
				t.Fatalf("seed %d: %s is handed over as %s, or with other flags", seed, want.Path, got.Path)
			}
			after.Release(after.Get(n.ID), 1)
			before.Release(n, 1)
		}
		if before.Len() != 1 || after.Len() != 1 {
			t.Errorf("seed %d: %d and %d nodes are left, want only the root", seed, before.Len(), after.Len())
		}
	}
}

func TestTruncatedTableIsRefused(t *testing.T) {
	table, root := newTable()
	table.Hold(root, "name", linkedFile(10), 0)
	var packed bytes.Buffer
	if err := table.Encode(&packed, func(int) {}); err != nil {
		t.Fatal(err)
	}
	for size := range packed.Len() {
		if err := table.Decode(packed.Bytes()[:size], 0); !errors.Is(err, ErrMalformed) {
			t.Fatalf("the first %d bytes give %v", size, err)
		}
	}
}

func TestDescriptorsStayWhileNeeded(t *testing.T) {
	fds := NewDescriptors(nullOpener{}, 32)
	all := make([]*Node, 20)
	for i := range all {
		all[i] = &Node{}
		if _, err := fds.Get(all[i]); err != nil {
			t.Fatal(err)
		}
		if i == 1 {
			fds.Pin(all[i])
		}
		if i != 0 {
			fds.Put(all[i])
		}
	}
	isClosed := func(n *Node) bool { return !n.descriptor.open }
	open := slices.DeleteFunc(slices.Clone(all), isClosed)
	if want := slices.Concat(all[:2], all[len(all)-len(fds.ring):]); !slices.Equal(open, want) {
		t.Errorf("%d are open, want the one in use, the pinned one and the last %d", len(open), len(fds.ring))
	}
	fds.Put(all[0])
	fds.Drop(all...)
	if left := slices.DeleteFunc(all, isClosed); len(left) > 0 || fds.spare != fds.pool {
		t.Errorf("%d are still open, and %d of %d are spare", len(left), fds.spare, fds.pool)
	}
}

func TestOneUserCannotTakeAllDescriptors(t *testing.T) {
	fds := NewDescriptors(nullOpener{}, 1000)
	var err error
	for err == nil {
		err = fds.Reserve(1001)
	}
	if !errors.Is(err, syscall.ENFILE) || !fds.Crowded() {
		t.Errorf("the refusal is %v, and crowded is %v", err, fds.Crowded())
	}
	if err := errors.Join(fds.Reserve(1002), fds.Reserve(0)); err != nil {
		t.Errorf("another user gets %v", err)
	}
}
