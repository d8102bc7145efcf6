package unmerge

import (
	"fmt"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/watchtest"
	"github.com/llfeed/llfeed/internal/tree"
)

// The model numbers its files from 2, in the order of their making. The top directory is 1.

func describeFID(fid format.FID) string {
	if fid == Unknown {
		return "?"
	}
	return fmt.Sprint(fid.Seq)
}

func describeLink(link tree.Link) string {
	if link.Parent.Seq <= 1 {
		return link.Name
	}
	return describeFID(link.Parent) + "/" + link.Name
}

func describe(s Step) string {
	words := []string{[...]string{"pass", "create", "delete", "rename", "ambiguous", "gone"}[s.Kind]}
	for _, link := range append([]tree.Link{s.Link, s.Target}, s.Candidates...) {
		words = append(words, describeLink(link))
	}
	for _, fid := range []format.FID{s.FID, s.Replaced} {
		if !fid.IsZero() {
			words = append(words, "#"+describeFID(fid))
		}
	}
	if s.Uncertain {
		words = append(words, "uncertain")
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}

func describeEvent(e Event) string {
	return fmt.Sprintf("window %d thread %d %s #%d %v", e.Window, e.Thread, describeLink(e.Link), e.FID.Seq, e.Mask)
}

// One thread does each of these with no read in between, so all that can merge does.
func TestOrdinaryWork(t *testing.T) {
	for _, c := range []struct{ name, before, work, want string }{
		{"unpacking", "", "mkdir d; write d/f; symlink d/l; ln d/f d/g",
			"create d #2; create 2/f #3; create 2/l #4; create 2/g #3"},
		{"unpacking over a file", "write f", "rm f; write f", "delete f #2; create f #3"},
		{"a placeholder for a symlink", "", "write l; write f; rm l; symlink l",
			"create l #2; create f #3; delete l #2; create l #4"},
		{"removing a tree", "mkdir d; mkdir d/e; write d/e/f; mkdir d/empty; write d/g",
			"ls d; ls d/e; rm d/e/f; rm d/e; ls d/empty; rm d/empty; rm d/g; rm d",
			"delete 3/f #4; delete 2/e #3; delete 2/empty #5; delete 2/g #6; delete d #2"},
		{"a temporary tree", "", "mkdir t; mkdir t/a; write t/a/f; mkdir t/b; write t/b/f; " +
			"ls t; ls t/b; rm t/b/f; rm t/b; ls t/a; rm t/a/f; rm t/a; rm t",
			"create t #2; create 2/a #?; create 3/f #4; create 2/b #?; create 5/f #6; " +
				"delete 3/f #4; delete 2/a #?; delete 5/f #6; delete 2/b #?; delete t #2"},
		{"a tree made afresh", "mkdir d; write d/f", "ls d; rm d/f; rm d; mkdir d; write d/f",
			"delete 2/f #3; delete d #2; create d #4; create 4/f #5"},
		{"a staged directory", "", "mkdir t; write t/f; ls t; mv t d", "create t #2; create 2/f #3; rename t d #2"},
		{"a directory swapped in", "mkdir cur; mkdir new", "mv cur old; mv new cur", "rename cur old #2; rename new cur #3"},
		{"work in a moved directory", "mkdir a; write a/f", "mv a b; write b/g; rm b/f",
			"rename a b #2; create 2/g #4; delete 2/f #3"},
		{"several moves", "write a; write b; mkdir d", "mv a d/a; mv b d/b", "rename a 4/a #2; rename b 4/b #3"},
		{"a lock file", "write index", "write lock; mv lock index; write lock; mv lock index",
			"create lock #3; rename lock index #3 #2; create lock #4; rename lock index #4"},
		{"a save after a move", "write a", "mv a b; write t; mv t c", "rename a b #2; create t #3; rename t c #3"},
		{"two lock files", "", "write a.lock; write b.lock; mv a.lock a; mv b.lock b",
			"create a.lock #2; create b.lock #3; rename a.lock a #2; rename b.lock b #3"},
		{"delivery by link", "", "write t; ln t a; rm t; write u; ln u b; rm u",
			"create t #2; create a #2; create u #3; create b #3; delete t #2; delete u #3"},
		{"a journal", "", "write j; rm j; write j; rm j; write j",
			"create j #2; delete j #2; create j #3; delete j #3; create j #4"},
		{"a save with a backup", "write f", "write probe; rm probe; mv f f~; write f; rm f~",
			"create probe #3; rename f f~ #2; create f #4; delete probe #3; delete f~ #?"},
		{"a new symlink over an old", "symlink l", "symlink t; mv t l", "create t #?; rename t l #3 #2"},
		{"a rotation", "write log; write log.1; write log.2", "mv log.2 log.3; mv log.1 log.2; mv log log.1; write log",
			"rename log.2 log.3 #4; rename log.1 log.2 #3 uncertain; rename log log.1 #2 uncertain; create log #5"},
		{"an exchange", "write a; write b", "swap a b", "create a #3 uncertain; create b #2 uncertain"},
		{"an exchange with a directory", "write a; mkdir b", "swap a b",
			"ambiguous b uncertain; ambiguous a uncertain; create a #3 uncertain; create b #2 uncertain"},
		{"there and back", "write a", "mv a b; mv b a", "rename a b #2; rename b a #2"},
	} {
		for _, lateEnds := range []bool{false, true} {
			m := watchtest.New()
			run := func(script string) []Event {
				for command := range strings.SplitSeq(script, ";") {
					if command != "" && !m.Run(command) {
						t.Fatalf("%s: cannot %s", c.name, command)
					}
				}
				return drain(m)
			}
			run(c.before)
			m.LateEnds = lateEnds
			var got []string
			for _, s := range new(History).Explain(look(m, run(c.work))) {
				if s.Kind != Pass && s.Kind != Gone {
					got = append(got, describe(s))
				}
			}
			if got := strings.Join(got, "; "); got != c.want {
				t.Errorf("%s:\n got %s\nwant %s", c.name, got, c.want)
			}
		}
	}
}

// A read can fall between the listing of an empty directory and its removal.
func TestRemovalOfATreeWithAReadAtAnyPoint(t *testing.T) {
	work := strings.Split("ls d; ls d/a; rm d/a; ls d/b; rm d/b; ls d/c; rm d/c; rm d", ";")
	const want = "delete 2/a #3; delete 2/b #4; delete 2/c #5; delete d #2"
	for read := range work {
		m := watchtest.New()
		for _, dir := range []string{"d", "d/a", "d/b", "d/c"} {
			m.Run("mkdir " + dir)
		}
		drain(m)
		var events []Event
		for i, command := range work {
			if i == read {
				events = drain(m)
			}
			m.Run(command)
		}
		var got []string
		for _, s := range new(History).Explain(look(m, append(events, drain(m)...))) {
			if s.Kind == Delete {
				got = append(got, describe(s))
			}
		}
		if got := strings.Join(got, "; "); got != want {
			t.Errorf("with a read before%s:\n got %s\nwant %s", work[read], got, want)
		}
	}
}
