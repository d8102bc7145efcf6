package changelog

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/tree/treetest"
)

// scene is a tree in memory, and consumers of it.
type scene struct {
	t        *testing.T
	files    *treetest.Tree
	set      *fileset.Set // has the directory "in" and the file "out/marked"
	audience *audience
}

func newScene(t *testing.T) *scene {
	files := treetest.New("in/", "in/f", "in/g", "out/", "out/f", "out/marked")
	dir, err := os.Open(t.TempDir())
	mounttest.Check(t, err)
	defer dir.Close()
	db, err := store.Open(int(dir.Fd()), false)
	mounttest.Check(t, err)
	defer db.Close()
	sets, err := fileset.Load(db, files, "volume")
	mounttest.Check(t, err)
	change, err := sets.PlanNew("set", []string{files.Abs("in"), files.Abs("out/marked")}, false)
	mounttest.Check(t, err)
	mounttest.Check(t, sets.Store(change))
	sets.Install(change)
	a := &audience{consumers: &consumerSet{}, tree: &tree.Tree{Dir: treetest.Dir}}
	return &scene{t: t, files: files, set: change.Set, audience: a}
}

// consumer adds one of the fileset, or of the whole tree if set is nil.
func (s *scene) consumer(name string, set *fileset.Set, policy format.Policy) *Consumer {
	if set == nil {
		set = &fileset.Set{}
	}
	c := &Consumer{Name: name, Set: set, Policy: policy}
	s.audience.consumers.add(c)
	return c
}

func (s *scene) event(typ format.Type, name string) *Event {
	ev := &Event{Entry: format.Entry{Type: typ, FID: s.files.FID(name), Caller: format.UnknownCaller()}}
	ev.SetPlace(s.files.Place(name))
	return ev
}

func (s *scene) rename(from, to string) *Event {
	ev := s.event(format.TypeRename, to)
	ev.Other = ev.FID
	ev.FID = s.files.FID(from)
	ev.SetOldPlace(s.files.Place(from))
	return ev
}

func namesOf(targets []target) (names []string) {
	suffixes := map[format.Flags]string{format.FlagMovedIn: " moved in", format.FlagMovedOut: " moved out"}
	for _, t := range targets {
		names = append(names, t.consumer.Name+suffixes[t.flags])
	}
	return names
}

func (s *scene) want(ev *Event, want ...string) {
	s.t.Helper()
	if got := namesOf(s.audience.of(ev, ev.Mask())); !slices.Equal(got, want) {
		s.t.Errorf("%v of %s goes to %q, want %q", ev.Type, ev.Path, got, want)
	}
}

func TestMasksSelectEvents(t *testing.T) {
	s := newScene(t)
	s.consumer("creates", nil, format.Policy{Mask: format.MaskCreate})
	s.consumer("both", nil, format.Policy{Mask: format.MaskCreate | format.MaskDelete})
	s.consumer("errors", nil, format.Policy{Mask: format.MaskErr})
	s.consumer("aborted", nil, format.Policy{Mask: format.MaskCreate}).pos.Aborted = true
	s.want(s.event(format.TypeCreate, "in/f"), "creates", "both")
	s.want(s.event(format.TypeUnlink, "in/f"), "both")
	s.want(s.event(format.TypeWrite, "in/f"))
	refused := s.event(format.TypeCreate, "in/f")
	refused.Result = syscall.EACCES
	s.want(refused, "errors")
}

func TestUsersSelectEventsUnlessTheCallerIsUnknown(t *testing.T) {
	s := newScene(t)
	s.consumer("feed", nil, format.Policy{Mask: format.MaskWrite, Users: []uint32{1001, 1002}})
	ev := s.event(format.TypeWrite, "in/f")
	s.want(ev, "feed")
	ev.Caller.UID = 1002
	s.want(ev, "feed")
	ev.Caller.UID = 0
	s.want(ev)
}

func TestExcludesCoverWhatIsBelowThem(t *testing.T) {
	s := newScene(t)
	s.consumer("by name", nil, format.Policy{Mask: format.MaskWrite, Exclude: []string{"*.tmp", "volume"}})
	s.consumer("by path", nil, format.Policy{Mask: format.MaskWrite, Exclude: []string{"in/*", "/volume/out/f"}})
	s.want(s.event(format.TypeWrite, "out/a.tmp/f"), "by path")
	s.want(s.event(format.TypeWrite, "in/dir/f"), "by name")
	s.want(s.event(format.TypeWrite, "out/f"), "by name")
	s.want(s.event(format.TypeWrite, "out/marked"), "by name", "by path")
}

func TestAFileIsInAFilesetByAnyOfItsNames(t *testing.T) {
	s := newScene(t)
	s.consumer("feed", s.set, format.Policy{Mask: format.MaskWrite})
	s.want(s.event(format.TypeWrite, "in/f"), "feed")
	s.want(s.event(format.TypeWrite, "out/marked"), "feed")
	outside := s.event(format.TypeWrite, "out/f")
	s.want(outside)
	outside.Aliases = []tree.Place{s.files.Place("out/second"), s.files.Place("in/third")}
	s.want(outside, "feed")
}

func TestAdminEventsGoToTheirFilesetAndToTheWholeVolume(t *testing.T) {
	s := newScene(t)
	s.consumer("set", s.set, format.Policy{Mask: format.MaskAdmin})
	s.consumer("all", nil, format.Policy{Mask: format.MaskAdmin})
	ev := s.event(format.TypeAdmin, "in/f")
	s.want(ev, "all")
	ev.Set = s.set
	s.want(ev, "set", "all")
}

func TestRenamesAcrossTheEdgeOfAFileset(t *testing.T) {
	s := newScene(t)
	s.consumer("feed", s.set, format.Policy{Mask: format.MaskRename | format.MaskErr, Exclude: []string{"*.tmp"}})
	s.want(s.rename("in/f", "in/new"), "feed")
	s.want(s.rename("out/f", "out/new"))
	s.want(s.rename("out/f", "in/new"), "feed moved in")
	s.want(s.rename("in/f", "out/new"), "feed moved out")
	s.want(s.rename("in/f", "in/new.tmp"), "feed moved out")
	s.want(s.rename("out/marked", "out/new"), "feed")
	s.want(s.rename("out/f", "out/marked"), "feed moved in")

	exchange := s.rename("out/f", "out/marked")
	exchange.Flags = format.FlagExchange
	s.want(exchange, "feed")
	refused := s.rename("in/f", "out/new")
	refused.Result = syscall.EACCES
	s.want(refused, "feed")
}

func TestACrossingIsACreationOrDeletionToThoseWithoutRenames(t *testing.T) {
	s := newScene(t)
	s.consumer("renames", s.set, format.Policy{Mask: format.MaskRename | format.MaskCreate})
	s.consumer("creates", s.set, format.Policy{Mask: format.MaskCreate})
	s.consumer("deletes", s.set, format.Policy{Mask: format.MaskDelete})
	want := func(x *Crossing, want string) {
		t.Helper()
		forms := s.audience.ofCrossing(x)
		got := fmt.Sprint(namesOf(forms[0].targets), namesOf(forms[1].targets), " ", forms[1].entry.Path)
		mounttest.Equal(t, "the audience", got, want)
	}
	want(&Crossing{Event: s.rename("out/f", "in/new"), Inwards: true}, "[renames] [creates] /volume/in/new")
	want(&Crossing{Event: s.rename("out/f", "out/marked"), Inwards: true}, "[renames] [creates] /volume/out/marked")
	want(&Crossing{Event: s.rename("in/f", "elsewhere")}, "[renames] [deletes] /volume/in/f")
	want(&Crossing{Event: s.rename("out/f", "in/new")}, "[] [] /volume/out/f")
}

func TestTheEntriesOfARescanDoNotCountTowardsTheAbortSize(t *testing.T) {
	var pos Position
	add := func(e format.Entry) { pos.add(pos.Last+1, &e, 0) }
	add(format.Entry{Type: format.TypeWrite})
	add(format.Entry{Type: format.TypeAdmin, Event: format.EventGap})
	for range 10 {
		add(format.Entry{Type: format.TypeWrite, Flags: format.FlagRescan})
	}
	add(format.Entry{Type: format.TypeAdmin, Event: format.EventGapEnd})
	mounttest.Equal(t, "over the limit after the rescan", pos.exceeds(1, pos.Last), false)
	add(format.Entry{Type: format.TypeWrite})
	mounttest.Equal(t, "over the limit after another entry", pos.exceeds(1, pos.Last), true)
	mounttest.Equal(t, "over no limit", pos.exceeds(0, pos.Last), false)
}
