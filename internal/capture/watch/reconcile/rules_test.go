package reconcile_test

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/capture/watch/watchtest"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// describe gives an entry's type, its paths from the tree, and its flags.
func describe(e format.Entry) string {
	if e.Event == format.EventGap {
		return "gap: " + e.Reason
	}
	text := fmt.Sprint(e.Type, " ", e.OldPath, " ", e.Path, " ", e.Target)
	if e.Flags != 0 {
		text += " " + strings.Join(e.Flags.Words(), ",")
	}
	return strings.Join(strings.Fields(strings.ReplaceAll(text, treePath+"/", "")), " ")
}

// expect flushes, and compares the entries since the last call.
func (w *world) expect(want string) {
	w.t.Helper()
	w.flush()
	w.expectSoFar(want)
}

func (w *world) expectSoFar(want string) {
	w.t.Helper()
	var got []string
	for _, e := range w.log.entries {
		got = append(got, describe(e))
	}
	w.log.entries = nil
	if got := strings.Join(got, "; "); got != want {
		w.t.Errorf("\n got %s\nwant %s", got, want)
	}
}

// started returns a world in which a script has run before the watch. Openings are not wanted.
func started(t *testing.T, hasRename bool, before string) *world {
	w := newWorld(t, hasRename)
	w.log.wanted &^= format.MaskOpen
	w.do(before)
	w.begin()
	return w
}

// afterNextTake runs a script once a round has taken its events, and before it looks at the tree.
func (w *world) afterNextTake(script string) {
	calls := 0
	w.meanwhile = func() {
		calls++
		if calls == 2 { // The first comes before the events are taken.
			w.do(script)
		}
	}
}

const (
	noPath   = "gap: the path of a change could not be established"
	dirOrder = "gap: the order of some directory moves could not be established"
)

// rule is work by one process, with no read of the queue unless it says so.
type rule struct {
	name, before, work string
	// late is done between the end of the round and its looks at the tree.
	late string
	want string
}

func checkRules(t *testing.T, hasRename bool, rules []rule) {
	for _, r := range rules {
		t.Run(r.name, func(t *testing.T) {
			w := started(t, hasRename, r.before)
			w.do(r.work)
			w.afterNextTake(r.late)
			w.flush()
			w.expect(r.want)
		})
	}
}

func TestOrdinaryWork(t *testing.T) {
	rules := []rule{
		{name: "unpacking", work: "mkdir d; write d/f; symlink d/l; ln d/f d/g",
			want: "create d; create d/f; write d/f; link d/l text; link d/g d/f"},
		{name: "a save", before: "write f", work: "write t; mv t f",
			want: "create t; write t; rename t f last_link,replaced"},
		{name: "one of two links", before: "write a; ln a b", work: "rm a; flush; rm b",
			want: "unlink a; unlink b last_link"},
		{name: "the server's state", before: "mkdir .lustre", work: "write .lustre/log; mkdir .lustre/d"},
		{name: "work outside", work: "mkdir ../d; write ../d/f; mv ../d/f ../g; write ../../h"},
	}
	t.Run("new kernel", func(t *testing.T) { checkRules(t, true, rules) })
	t.Run("older kernel", func(t *testing.T) { checkRules(t, false, rules) })
}

func TestMergedEvents(t *testing.T) {
	checkRules(t, true, []rule{
		{name: "there and back", before: "write a", work: "mv a b; mv b a", want: "rename a b; rename b a"},
		{name: "there, back and there", before: "write a", work: "mv a b; mv b a; mv a b",
			want: "rename a b; rename b a; rename a b uncertain"},
		{name: "nothing merges across a read", before: "write a", work: "mv a b; mv b a; read; mv a b",
			want: "rename a b; rename b a; rename a b"},
		{name: "the look sees a later rename", before: "write a", work: "mv a b; mv b a", late: "mv a b",
			want: "rename a b; rename b a; rename a b"},
		{name: "a hidden rename replaces a file", before: "write a", work: "mv a b; mv b a; write b; mv a b",
			want: "rename a b; rename b a; create b; write b; rename a b last_link,replaced,uncertain"},
		{name: "a deletion comes too early", work: "write t; ln t f; rm t",
			want: "create t; write t; link f t; unlink t"},
		{name: "a name is removed and given again", before: "write a; ln a b", work: "rm b; ln a b",
			want: "unlink b uncertain; link b a"},
		{name: "a late deletion comes before its directory is replaced", before: "mkdir a; mkdir b",
			work: "mkdir b/x; chmod b/x; rm b/x; mv a b",
			want: "create b/x; attrib b/x; unlink b/x last_link; rename a b last_link,replaced"},
		{name: "no event says which directory is replaced", before: "mkdir a; mkdir b",
			work: "chmod b; flush; chmod b; mkdir b/x; ls b/x; rm b/x; mv a b",
			want: "attrib b; attrib b; create b/x; unlink b/x last_link; rename a b last_link,replaced"},
		{name: "an exchange", before: "write a; mkdir b", work: "swap a b", want: "rename a b exchange"},
	})
}

func TestMovesOfDirectories(t *testing.T) {
	checkRules(t, true, []rule{
		{name: "a path is that at the event", before: "mkdir a; mkdir a/s", work: "mkdir a/s/x; mv a b; mkdir b/s/y",
			want: "create a/s/x; rename a b; create b/s/y"},
		{name: "the look sees a later move", before: "mkdir a", work: "mkdir a/x", late: "mv a b",
			want: "create a/x; rename a b"},
		{name: "a write may have been repeated", before: "mkdir a; write a/f", work: "write a/f; mv a b",
			want: "write a/f; rename a b; write b/f uncertain"},
		{name: "there, back and there", before: "mkdir a", work: "mv a b; mv b a; mv a b; flush; mkdir b/x",
			want: "rename a b; rename b a; rename a b uncertain; create b/x"},
		{name: "a directory that seems gone is still in use", before: "mkdir a; write a/f",
			work: "mv a b; mv b a; mv a b; mkdir a; rm b/f; read; mv a b",
			want: "rename a b; rename b a; rename a b uncertain; create a; unlink b/f last_link; " +
				"rename a b last_link,replaced"},
		{name: "a hidden rename replaces a directory", before: "mkdir a; mkdir b",
			work: "swap a b; swap b a; mv a b; mkdir a; read; swap a b",
			want: "rename a b exchange; attrib a; rename b a exchange; rename a b last_link,replaced,uncertain; " +
				"create a; rename a b exchange"},
		{name: "in", before: "mkdir ../d", work: "mkdir ../d/x; mv ../d d; mkdir d/y",
			want: "rename /mnt/d d moved_in; create d/y"},
		{name: "out", before: "mkdir d", work: "mkdir d/x; mv d ../d; mkdir ../d/y",
			want: "create d/x; rename d /mnt/d moved_out"},
		{name: "an exchange across the edge", before: "mkdir a; mkdir ../b", work: "swap ../b a",
			want: "rename a /mnt/b moved_out; rename /mnt/b a moved_in"},
		{name: "out of the mount, with changes below", before: "mkdir d; mkdir d/e", work: "mkdir d/e/x; mv d ../../d",
			want: noPath},
		{name: "in from outside the mount", before: "mkdir ../../d; mkdir ../../d/e",
			work: "mkdir ../../d/e/x; flush; mv ../../d d; mkdir d/e/y", want: "rename d moved_in; create d/e/y"},
	})
}

func TestFilesThatAreGone(t *testing.T) {
	checkRules(t, true, []rule{
		{name: "a temporary file", work: "write t; rm t", want: "create t; write t; unlink t last_link"},
		{name: "a symlink", work: "symlink l; read; rm l", want: "create l; unlink l last_link"},
		{name: "a tree", before: "mkdir d; mkdir d/e; write d/e/f", work: "rm d/e/f; rm d/e; rm d",
			want: "unlink d/e/f last_link; unlink d/e last_link; unlink d last_link"},
		{name: "a temporary tree", work: "mkdir d; write d/f; rm d/f; rm d",
			want: "create d; create d/f; write d/f; unlink d/f last_link; unlink d last_link"},
		{name: "a directory goes before the look", before: "mkdir d; write d/f", work: "rm d/f", late: "rm d",
			want: "unlink d/f last_link; unlink d last_link"},
		{name: "a directory is renamed over", before: "mkdir d; write d/f; mkdir new", work: "rm d/f; mv new d",
			want: "unlink d/f last_link; rename new d last_link,replaced"},
		{name: "a file goes before the look", before: "write f", work: "write f", late: "rm f",
			want: "write f; unlink f last_link"},
	})
}

func TestOlderKernel(t *testing.T) {
	checkRules(t, false, []rule{
		{name: "work in a moved directory", before: "mkdir a", work: "mv a b; mkdir b/x", want: "rename a b; create b/x"},
		{name: "removing a tree", before: "mkdir d; write d/f", work: "ls d; rm d/f; rm d",
			want: "unlink d/f last_link; unlink d last_link"},
		{name: "a directory is changed before its creation is certain", before: "write a",
			work: "mv a b; rm b; mkdir b; chmod b",
			want: "rename a b; unlink b; create b; attrib b; unlink b last_link,uncertain; create b uncertain"},
		{name: "a hidden deletion comes after its path is another's", before: "mkdir a; mkdir b",
			work: "mv a b; mkdir a; mkdir b/b; rm a; chmod b; mkdir a; rm a; rmtree b; mkdir b; write b/b",
			want: dirOrder},
		{name: "a hidden link may precede the move of a new directory", before: "write f",
			work: "mkdir d; write d/c; mv d/c g; ln f d/c; mv d e",
			want: "create d; create d/c uncertain; unlink d/c uncertain; create d/c uncertain; write d/c; " +
				"rename d/c g; rename d e; link e/c f uncertain"},
		{name: "an exchange of files", before: "write a; write b", work: "swap a b",
			want: "create a uncertain; create b uncertain"},
		{name: "an exchange of directories", before: "mkdir a; mkdir b", work: "swap a b", want: dirOrder},
		{name: "the same outside the tree", before: "mkdir ../a; mkdir ../b", work: "swap ../a ../b"},
	})
}

// A deletion that came after its directory's would take the file from the next directory of that name.
func TestHiddenDeletionPrecedesThatOfItsDirectory(t *testing.T) {
	w := started(t, false, "")
	w.do("mkdir d; write d/f; rm d/f")
	w.model.Queue.Thread = 2
	w.do("rm d")
	w.model.Queue.Thread = 1
	w.do("mkdir d; mkdir d/f")
	w.expect("create d; create d/f; write d/f; unlink d/f last_link; unlink d last_link; create d; create d/f")
}

func TestRemovalThatIsQueuedLate(t *testing.T) {
	for queued, want := range map[bool]string{true: "unlink d/f last_link; unlink d last_link", false: noPath} {
		w := started(t, true, "mkdir d; write d/f")
		w.do("rm d/f; read; rm d")
		removal := w.model.Queue.Drain()
		w.queue.onWait = func() {
			for _, e := range removal {
				if queued {
					w.model.Queue.Add(e)
				}
			}
		}
		w.flush()
		w.expect(want)
	}
}

func TestUseOfADirectoryBeforeItsCreationIsQueued(t *testing.T) {
	w := started(t, true, "")
	w.do("mkdir d")
	creation := w.model.Queue.Drain()[0]
	w.do("mkdir d/x")
	w.model.Queue.Add(creation)
	w.expect("create d; create d/x")
}

func TestUsesWithoutAName(t *testing.T) {
	w := started(t, true, "write f; write deleted")
	w.model.Queue.Add(watchtest.Event{Mask: fanotify.Modify, FID: w.fid("f")})
	w.expect("write f")

	write := watchtest.Event{Mask: fanotify.Modify, FID: w.fid("deleted"), Link: w.link("deleted")}
	w.do("rm deleted; flush")
	w.model.Queue.Add(write)
	w.expect("unlink deleted last_link; write deleted unlinked")
}

func TestChangeOfAReplacedDirectoryThatIsStillOpen(t *testing.T) {
	w := started(t, true, "mkdir a; mkdir b")
	chmod := watchtest.Event{Mask: fanotify.Attrib | fanotify.OnDir, FID: w.fid("b")}
	w.do("chmod b; flush; mv a b; flush")
	w.model.Queue.Add(chmod)
	w.expect("attrib b; rename a b last_link,replaced")
}

func TestSaveOverAMember(t *testing.T) {
	for _, hasRename := range []bool{true, false} {
		w := started(t, hasRename, "write f")
		w.filesets.marked[w.fid("f")] = "f"
		w.check(w.reconciler.UpdateMembers())
		w.do("write t; mv t f; flush")
		w.restart()
		w.do("write t; mv t f; flush")
		if want := map[format.FID]string{w.fid("f"): "f"}; !maps.Equal(w.filesets.marked, want) {
			t.Errorf("with FAN_RENAME %v the members are %v, want %v", hasRename, w.filesets.marked, want)
		}
	}
}

func TestOverflowIsAGap(t *testing.T) {
	w := started(t, true, "mkdir a")
	w.do("mkdir a/x")
	w.expect("create a/x")

	since := w.reconciler.Recorded()
	w.queue.lost = reconcile.ErrOverflow
	w.do("mv a b; flush")
	if got := w.log.entries[0].Since; got != since {
		t.Errorf("the gap begins at %v, want %v", got, since)
	}
	w.do("mkdir b/y") // Its path must not come from before the gap.
	w.expect("gap: " + reconcile.ErrOverflow.Error() + "; create b/y")
}

func TestFailedLookIsAGap(t *testing.T) {
	w := started(t, true, "")
	w.files.broken = syscall.EIO
	w.do("mkdir d")
	w.expect("gap: " + syscall.EIO.Error())
}

func TestFullLogKeepsItsGapOpen(t *testing.T) {
	w := started(t, true, "")
	behind := w.log.behind
	gap := "gap: " + syscall.ENOSPC.Error()
	w.log.full = true
	for _, work := range []string{"mkdir a", "mkdir b", ""} {
		w.do(work)
		if err := w.reconciler.Flush(); !errors.Is(err, syscall.ENOSPC) || w.log.behind != behind {
			t.Errorf("after %q the error is %v, and the log is said to be complete up to %v", work, err, w.log.behind)
		}
	}
	w.expectSoFar(gap)

	w.log.full = false
	w.do("flush; mkdir c")
	w.expect(gap + "; create c")
}

func TestEntriesTakeNoAllocationButTheirPaths(t *testing.T) {
	w := started(t, true, "write f")
	write := reconcile.Event{Mask: fanotify.Modify, FID: w.fid("f"), Link: w.link("f")}
	allocations := func(count int) float64 {
		events := make([]*reconcile.Event, count)
		for i := range events {
			events[i] = new(write)
		}
		return testing.AllocsPerRun(5, func() {
			w.queue.events = events
			w.log.entries = w.log.entries[:0]
			w.flush()
		})
	}
	const count, perPath = 500, 2 // They are the path, and the list of the directories above it.
	if each := (allocations(2*count) - allocations(count)) / count; each > perPath+0.1 {
		t.Errorf("an event takes %v allocations", each)
	}
}
