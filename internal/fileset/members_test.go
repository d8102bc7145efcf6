package fileset

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree/treetest"
)

// volume is a tree in memory with one fileset, which is named "set".
type volume struct {
	t     *testing.T
	files *treetest.Tree
	db    *store.Store
	sets  *Registry
}

func newVolume(t *testing.T, names ...string) *volume {
	db, err := store.Open(newStateDir(t), false)
	check(t, err)
	t.Cleanup(func() { db.Close() })
	v := &volume{t: t, files: treetest.New(names...), db: db}
	v.sets = v.load()
	v.apply(v.sets.PlanNew("set", nil, false))
	return v
}

// load returns the filesets as the next start would have them.
func (v *volume) load() *Registry {
	sets, err := Load(v.db, v.files, "volume")
	check(v.t, err)
	return sets
}

func (v *volume) apply(c *Change, err error) {
	v.t.Helper()
	check(v.t, err)
	check(v.t, v.sets.Store(c))
	v.sets.Install(c)
}

func (v *volume) paths(names ...string) (paths []string) {
	for _, name := range names {
		paths = append(paths, v.files.Abs(name))
	}
	return paths
}

func (v *volume) add(names ...string) {
	v.t.Helper()
	v.apply(v.sets.PlanAdd("set", v.paths(names...)))
}

func (v *volume) remove(names ...string) {
	v.t.Helper()
	v.apply(v.sets.PlanRemove("set", v.paths(names...)))
}

// saveOver renames a file over another, as a mount does.
func (v *volume) saveOver(from, to string) {
	replaced, err := v.files.Stat(v.files.FID(to))
	check(v.t, err)
	takeover, err := v.sets.PrepareTakeover(replaced.FID, v.files.FID(from))
	check(v.t, err)
	v.files.Rename(from, to)
	v.endTakeover(takeover, true, replaced.Nlink == 1)
}

func (v *volume) endTakeover(takeover *Takeover, renamed, lastLink bool) {
	if takeover == nil {
		return
	}
	if renamed {
		v.sets.PassMarks(takeover, lastLink)
	}
	check(v.t, v.sets.EndTakeover(takeover))
}

func (v *volume) namesIn(sets *Registry) (names []string) {
	set, err := sets.Get("set")
	check(v.t, err)
	for _, name := range v.files.Names() {
		if set.Contains(v.files.FID(name), v.files.Place(name).Above) {
			names = append(names, name)
		}
	}
	return names
}

// want compares the names in the set, both in memory and in the store.
func (v *volume) want(names ...string) {
	v.t.Helper()
	if got := v.namesIn(v.sets); !slices.Equal(got, names) {
		v.t.Fatalf("the set has %q, want %q", got, names)
	}
	if got := v.namesIn(v.load()); !slices.Equal(got, names) {
		v.t.Fatalf("the next start would have %q, want %q", got, names)
	}
}

// wantMarks compares the marks, each as a path with "-" before it if pruned, and "?" after it if missing.
func (v *volume) wantMarks(want ...string) {
	v.t.Helper()
	members, err := v.sets.Members(v.t.Context(), v.sets.ByID(1))
	check(v.t, err)
	var got []string
	for _, m := range members {
		name, _ := v.files.Rel(m.Place.Path)
		if m.Pruned {
			name = "-" + name
		}
		if m.Missing {
			name += "?"
		}
		got = append(got, name)
	}
	if !slices.Equal(got, want) {
		v.t.Fatalf("the marks are %q, want %q", got, want)
	}
}

func TestTheNearestMarkDecides(t *testing.T) {
	v := newVolume(t, "a/", "a/f", "a/b/", "a/b/f", "a/b/c/", "a/b/c/f", "other")
	v.add("a")
	v.want("a", "a/b", "a/b/c", "a/b/c/f", "a/b/f", "a/f")
	v.remove("a/b")
	v.want("a", "a/f")
	v.add("a/b/c")
	v.want("a", "a/b/c", "a/b/c/f", "a/f")
	v.wantMarks("a", "-a/b", "a/b/c")
}

func TestRemovingPrunesOnlyBelowADirectoryThatStays(t *testing.T) {
	v := newVolume(t, "a/", "a/f", "a/g", "b/", "b/f")
	v.add("a", "a/f", "b")
	v.remove("a/f", "b/f", "b")
	v.wantMarks("a", "-a/f")
	v.want("a", "a/g")

	_, err := v.sets.PlanRemove("set", v.paths("a/g", "b"))
	if bad, ok := errors.AsType[*PathError](err); !ok || bad.Index != 1 || !errors.Is(err, syscall.ENOENT) {
		t.Errorf("removing what is no member gave %v", err)
	}
}

func TestAMarkMovesWithItsFile(t *testing.T) {
	v := newVolume(t, "in/", "in/plain", "in/marked", "in/pruned", "out/", "out/plain")
	v.add("in", "in/marked")
	v.remove("in/pruned")
	v.files.Rename("in/plain", "out/left")
	v.files.Rename("in/marked", "out/marked")
	v.files.Rename("in/pruned", "in/renamed")
	v.files.Rename("out/plain", "in/came")
	v.want("in", "in/came", "out/marked")
}

func TestAMarkCoversEveryHardLink(t *testing.T) {
	v := newVolume(t, "in/", "in/f", "marked")
	v.add("in", "marked")
	v.files.Link("marked", "second")
	v.files.Link("in/f", "outside")
	v.want("in", "in/f", "marked", "second")
}

func TestAMissingMemberCanBeRemovedOrAddedAgain(t *testing.T) {
	v := newVolume(t, "a", "b")
	v.add("a", "b")
	v.files.Remove("a")
	v.files.Create("b")
	v.wantMarks("a?", "b?")
	v.remove("a")
	v.add("b")
	v.wantMarks("b")
}

func TestACopyIsBoundByItsPaths(t *testing.T) {
	v := newVolume(t, "dir/", "dir/f", "dir/pruned")
	v.add("dir")
	v.remove("dir/pruned")
	for _, name := range []string{"dir/", "dir/f", "dir/pruned"} {
		v.files.Create(name)
	}
	v.want()
	check(t, v.sets.Rebind())
	v.want("dir", "dir/f")
}

func TestSavingByRenameKeepsAMember(t *testing.T) {
	v := newVolume(t, "f", "f.tmp", "linked", "linked.tmp")
	v.add("f", "linked")
	v.files.Link("linked", "old")
	v.saveOver("f.tmp", "f")
	v.saveOver("linked.tmp", "linked")
	v.want("f", "linked", "old")
	v.wantMarks("f", "linked", "old")
}

func TestAPrunedMarkIsNotTakenOver(t *testing.T) {
	v := newVolume(t, "dir/", "dir/pruned", "dir/f")
	v.add("dir")
	v.remove("dir/pruned")
	v.saveOver("dir/f", "dir/pruned")
	v.want("dir", "dir/pruned")
}

func TestAFailedRenameTakesNothingOver(t *testing.T) {
	v := newVolume(t, "f", "f.tmp")
	v.add("f")
	takeover, err := v.sets.PrepareTakeover(v.files.FID("f"), v.files.FID("f.tmp"))
	check(t, err)
	if got := v.namesIn(v.load()); len(got) != 2 {
		t.Errorf("a crash during the rename would leave only %q", got)
	}
	v.endTakeover(takeover, false, false)
	v.want("f")
}

func TestSavingWithABackupKeepsAMember(t *testing.T) {
	v := newVolume(t, "f")
	v.add("f")
	link := v.files.Place("f").Link()
	v.sets.Renamed(v.files.FID("f"), link, v.files.Place("f~").Link())
	v.files.Rename("f", "f~")
	check(t, v.sets.Created(v.files.Create("f"), link))
	v.want("f")
}

func TestASaveThatNobodySawKeepsAMember(t *testing.T) {
	v := newVolume(t, "saved", "moved", "replaced")
	v.add("saved", "moved", "replaced")
	v.files.Create("saved")
	v.files.Rename("moved", "elsewhere")
	v.files.Create("moved")
	v.files.Create("replaced/")
	check(t, v.sets.FindHeirs())
	v.want("elsewhere", "saved")
}

func TestAStoredChangeTakesEffectOnlyWhenInstalled(t *testing.T) {
	v := newVolume(t, "f")
	c, err := v.sets.PlanAdd("set", v.paths("f"))
	check(t, err)
	check(t, v.sets.Store(c))
	if got := v.namesIn(v.sets); got != nil {
		t.Errorf("the set has %q already", got)
	}
	v.sets.Install(c)
	v.want("f")
}

func TestASaveWhileAFileIsBeingAddedKeepsItsName(t *testing.T) {
	v := newVolume(t, "f", "f.tmp", "untouched")
	c, err := v.sets.PlanAdd("set", v.paths("f", "untouched"))
	v.saveOver("f.tmp", "f")
	v.apply(c, err)
	check(t, v.sets.FindHeirsOf(c))
	v.want("f", "untouched")
}

func TestATakeoverDoesNotTakeAStoredChangeBack(t *testing.T) {
	v := newVolume(t, "f", "f.tmp")
	v.add("f")
	takeover, err := v.sets.PrepareTakeover(v.files.FID("f"), v.files.FID("f.tmp"))
	check(t, err)
	c, err := v.sets.PlanRemove("set", v.paths("f"))
	check(t, err)
	check(t, v.sets.Store(c))
	v.endTakeover(takeover, false, false)
	v.sets.Install(c)
	v.want()
}

func TestDestroyingASetLeavesNoMarkThatCameMeanwhile(t *testing.T) {
	v := newVolume(t, "f", "f.tmp")
	v.add("f")
	c, err := v.sets.PlanDestroy("set")
	v.saveOver("f.tmp", "f")
	v.apply(c, err)
	snap, err := v.db.Snapshot()
	check(t, err)
	if undefined := Undefined(snap, nil); len(undefined) > 0 {
		t.Errorf("sets %v have marks and no definition", undefined)
	}
}

// model is the rule of membership, written as simply as it can be. It maps each marked file to
// whether it is included.
type model map[format.FID]bool

func (m model) has(files *treetest.Tree, name string) bool {
	if included, marked := m[files.FID(name)]; marked {
		return included
	}
	return m.hasParent(files, name)
}

func (m model) hasParent(files *treetest.Tree, name string) bool {
	dir, _ := path.Split(name)
	return name != "" && m.has(files, strings.TrimSuffix(dir, "/"))
}

func TestMembershipFollowsAModel(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			v := newVolume(t, "d0/", "f0")
			random := rand.New(rand.NewPCG(seed, 0))
			m := model{}
			for step := range 120 {
				m.change(v, random, step+1)
				v.want(slices.DeleteFunc(v.files.Names(), func(name string) bool { return !m.has(v.files, name) })...)
			}
			if len(slices.Compact(slices.Collect(maps.Values(m)))) < 2 {
				t.Error("the changes left marks of only one kind")
			}
		})
	}
}

// change makes one random change to the volume and to the model. The names of directories begin
// with "d", and those of other files with "f".
func (m model) change(v *volume, random *rand.Rand, step int) {
	pick := func(prefix string) string {
		names := slices.DeleteFunc(v.files.Names(), func(name string) bool {
			return name == "" || !strings.HasPrefix(path.Base(name), prefix)
		})
		return names[random.IntN(len(names))]
	}
	name := pick("")
	file := pick("f")
	dir := []string{"", pick("d")}[min(random.IntN(4), 1)]
	newName := func(prefix string) string { return path.Join(dir, fmt.Sprint(prefix, step)) }
	switch random.IntN(9) {
	case 0:
		v.files.Create(newName("d") + "/")
	case 1:
		v.files.Create(newName("f"))
	case 2:
		v.files.Link(file, newName("f"))
	case 3:
		if !strings.HasPrefix(dir+"/", name+"/") {
			v.files.Rename(name, newName(path.Base(name)[:1]))
		}
	case 4:
		saved := v.files.Create(newName("f"))
		if m[v.files.FID(file)] {
			m[saved] = true
		}
		v.saveOver(newName("f"), file)
	case 5:
		v.add(name)
		m[v.files.FID(name)] = true
	default:
		if m.has(v.files, name) {
			v.remove(name)
			delete(m, v.files.FID(name))
			if m.hasParent(v.files, name) {
				m[v.files.FID(name)] = false
			}
		}
	}
}
