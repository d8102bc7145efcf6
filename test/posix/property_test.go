package posix

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestRandomOperationsMatchAPlainDirectory(t *testing.T) {
	harness.EachSeed(t, harness.Seeds(1, 4), func(t *testing.T, seed uint64) {
		everywhere(t, harness.Ext4, func(t *testing.T, p *place) {
			compareWithPlain(t, p, generator{random: rand.New(rand.NewPCG(seed, 0))})
		})
	})
}

func compareWithPlain(t *testing.T, p *place, g generator) {
	const steps = 2000
	reference := harness.NewTree(t, filepath.Join(p.FS.Dir, "reference"))
	var sides []*side
	for _, tree := range []harness.Tree{reference, p.Tree} {
		tree.Shell(root, "mkdir -p d/e e; chmod -R 777 .").OK()
		s := &side{dir: tree.Dir, open: [3]int{-1, -1, -1}}
		sides = append(sides, s)
		t.Cleanup(func() {
			for slot := range s.open {
				s.close(slot)
			}
		})
	}
	var history []string
	succeeded := 0
	// With some seeds the users lock each other out for long, so those get more steps.
	for step := 0; step < steps || (succeeded < steps/5 && step < 10*steps); step++ {
		u, op := pick(g.random, root, alice, alice, bob, carol), g.next()
		var outcomes [2]string
		for i, s := range sides {
			err := u.Do(func() (err error) {
				outcomes[i], err = op.apply(s)
				return err
			})
			if err != nil {
				outcomes[i] = unix.ErrnoName(format.ErrnoOf(err))
			} else if i == 0 {
				succeeded++
			}
		}
		history = append(history, fmt.Sprintf("%d: user %d: %s: %q", step, u.UID, op.text, outcomes[0]))
		if outcomes[0] != outcomes[1] && (!p.audit || !otherFaultFirst(op.text, outcomes[0], outcomes[1])) {
			t.Fatalf("the last step gave %q here:\n%s\nthe plain tree:\n%s", outcomes[1],
				strings.Join(history[max(0, step-30):], "\n"), strings.Join(reference.Snapshot(), "\n"))
		}
	}
	if succeeded < steps/5 {
		t.Errorf("only %d of %d operations succeeded, which proves little", succeeded, len(history))
	}
	harness.WantLines(t, "the tree against a plain one", p.Snapshot(), reference.Snapshot())
}

// otherFaultFirst reports whether an operation that is not allowed failed for another
// reason that also holds. With --audit-refusals the kernel finds such faults in the
// names before it asks the server, who checks the permissions; and the server refuses
// the lookup of a FIFO for an open, even if the path goes on through it.
func otherFaultFirst(op, plain, mounted string) bool {
	faults := map[string][]string{
		"unlink": {"EISDIR"},
		"rmdir":  {"ENOTDIR"},
		"rename": {"ENOENT", "EISDIR", "ENOTDIR", "ELOOP"},
		"link":   {"EPERM"},
	}
	name, _, _ := strings.Cut(op, " ")
	if name == "open" {
		return plain == "ENOTDIR" && mounted == "EACCES"
	}
	return (plain == "EACCES" || plain == "EPERM") && slices.Contains(faults[name], mounted)
}
