package restore

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// run performs operations that are written like commands, between semicolons. One that begins
// with ! leaves no images.
func (m *model) run(script string) {
	for command := range strings.SplitSeq(script, ";") {
		if rest, unseen := strings.CutPrefix(strings.TrimSpace(command), "!"); unseen {
			m.unrecorded(func() { m.run(rest) })
			continue
		}
		switch words := strings.Fields(command); words[0] {
		case "new":
			m.create(words[1])
		case "rm":
			m.remove(words[1])
		case "mv":
			m.rename(words[1], words[2])
		case "ln":
			m.link(words[1], words[2])
		case "write":
			m.write(words[1])
		}
	}
}

// summary lists the plan's names, and then the files other than directories that it repairs.
func summary(p *Plan) string {
	var lines []string
	differences, _ := p.nameDifferences()
	for _, d := range differences {
		lines = append(lines, strings.TrimSpace(fmt.Sprint(d.Action, " ", d.From)+" "+d.Path))
	}
	for _, job := range p.repairs {
		if !job.file.Attrs.IsDir() {
			lines = append(lines, "repair "+job.path)
		}
	}
	return strings.Join(strings.Fields(strings.ReplaceAll(strings.Join(lines, "; "), topDir+"/", "")), " ")
}

func TestPlans(t *testing.T) {
	for name, c := range map[string]struct{ start, script, path, want string }{
		"work that cancels out":  {"", "new d; new d/a; write d/a; mv d/a b; rm b; rm d", "", ""},
		"a chain of renames":     {"a", "mv a b; mv b c", "", "rename c a; repair a"},
		"an editor's save":       {"a", "new tmp; write tmp; mv tmp a", "", "restore a; remove a; repair a"},
		"a swap":                 {"a b", "mv a t; mv b a; mv t b", "", "rename b a; rename a b; repair a; repair b"},
		"parents come first":     {"d d/d2 d/d2/a", "rm d/d2/a; rm d/d2; rm d", "", "restore d; restore d/d2; restore d/d2/a; repair d/d2/a"},
		"children go first":      {"", "new d; new d/d2; new d/d2/a", "", "remove d/d2/a; remove d/d2; remove d"},
		"a directory moves once": {"d d/a d/b", "mv d d2", "", "rename d2 d"},
		"directories turn over":  {"d d/d2", "mv d/d2 d2; mv d d2/d", "", "rename d2/d d; rename d2 d/d2"},
		"a lost second name":     {"a", "!ln a b; rm b", "", "restore b; repair b"},
		"a write, then a move":   {"d d/a", "write d/a; mv d d2", "", "rename d2 d; repair d/a"},
		"only the path":          {"d d/a b", "rm d/a; rm b; new c", "d", "restore d/a; repair d/a"},
		"a deleted parent":       {"d d/a d/b", "rm d/a; rm d/b; rm d", "d/a", "restore d; restore d/a; repair d/a"},
		"a link from outside":    {"d d/a", "ln d/a b; write b", "d", "repair d/a"},
	} {
		m := newModel(strings.Fields(c.start)...)
		m.run(c.script)
		p, err := m.plan(c.path)
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if got := summary(p); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct{ start, script, path, want string }{
		"a move out of the path":   {"d d/a", "mv d/a b", "d", "/v/b was moved there from inside"},
		"a move into the path":     {"d a", "mv a d/b", "d", "/v/a was moved from there into"},
		"a stranger in the way":    {"", "new d; !new d/a", "", "/v/d/a has no undo"},
		"a parent made again":      {"d d/a", "rm d/a; rm d; new d", "d/a", "/v/d was deleted and made again"},
		"a parent moved, replaced": {"d d/a", "mv d d2; new d; write d2/a", "d/a", "is in another directory now"},
		"a path that never was":    {"a", "write a", "b", "exists neither now nor at"},
	} {
		m := newModel(strings.Fields(c.start)...)
		m.run(c.script)
		if _, err := m.plan(c.path); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

// step performs one random operation that a file system would allow.
func (m *model) step(random *rand.Rand) {
	dirs := []string{""}
	var all []string
	for link := range m.names {
		rel, _ := m.Rel(m.placeOf(link).Path)
		all = append(all, rel)
	}
	slices.Sort(all)
	dirs = append(dirs, slices.DeleteFunc(slices.Clone(all), func(p string) bool { return !isDirName(p) })...)
	target := path.Join(dirs[random.IntN(len(dirs))], []string{"a", "b", "d1", "d2"}[random.IntN(4)])
	isEmpty := func(p string) bool {
		return !slices.ContainsFunc(all, func(other string) bool { return strings.HasPrefix(other, p+"/") })
	}
	isFree := !slices.Contains(all, target)
	if len(all) == 0 || (isFree && random.IntN(2) == 0) {
		m.create(target)
		return
	}

	source := all[random.IntN(len(all))]
	sameKind := isDirName(source) == isDirName(target)
	switch choice := random.IntN(4); {
	case choice == 0 && isEmpty(source):
		m.remove(source)
	case choice == 1 && isFree && sameKind && !isDirName(source):
		m.link(source, target)
	case sameKind && isEmpty(target) && !strings.HasPrefix(target+"/", source+"/"):
		m.rename(source, target)
	}
}

func TestAPlanLeadsBackToTheBoundary(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		m := newModel()
		for range 15 {
			m.unrecorded(func() { m.step(random) })
		}
		want := maps.Clone(m.names)
		for range 1 + random.IntN(30) {
			m.step(random)
		}

		p, err := m.plan("")
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		for _, s := range p.clear {
			if want[s.link] == s.fid {
				t.Fatalf("seed %d: %s is cleared, though it is right", seed, s.path)
			}
			delete(m.names, s.link)
		}
		for _, s := range p.fill {
			for dir := s.link.Parent; dir != top; dir = m.linksOf(dir)[0].Parent {
				if len(m.linksOf(dir)) == 0 {
					t.Fatalf("seed %d: %s is filled before a directory above it", seed, s.path)
				}
			}
			m.names[s.link] = s.fid
		}
		if !maps.Equal(m.names, want) {
			t.Fatalf("seed %d: got %v, want %v", seed, m.names, want)
		}
	}
}

func TestOnlyAnImageExplainsACtimeInAWindow(t *testing.T) {
	const second = format.Time(1e9)
	recorded, unrecorded := format.FID{Seq: 5}, format.FID{Seq: 6}
	h := snapshot.NewHistory(journal.Boundary{Time: 5 * second})
	image := journal.FileImage{FileHead: journal.FileHead{FID: recorded}}
	h.Add(&journal.Record{RecordHead: journal.RecordHead{Time: 10 * second}, Files: []journal.FileImage{image}})
	windows := []Window{{From: 10 * second, To: 20 * second, Explains: 9 * second, Grace: 11 * second}}

	for _, c := range []struct {
		fid    format.FID
		ctime  format.Time
		unseen bool
	}{
		{unrecorded, 10 * second, false},
		{unrecorded, 10*second + 1, true},
		{unrecorded, 20*second + 1, false},
		{recorded, 11 * second, false},
		{recorded, 11*second + 1, true},
	} {
		if w := unexplained(h, windows, c.fid, tree.Link{}, c.ctime); (w != nil) != c.unseen {
			t.Errorf("%+v: got %v", c, w)
		}
	}
}
