package unmerge

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first random seed")
	seeds     = flag.Uint64("seeds", 1500, "how many random seeds to try")
)

// consumer replays steps, and checks each against what the model has really done.
type consumer struct {
	model *model
	names map[tree.Link]format.FID
}

func agrees(told, truth format.FID) bool { return told.IsZero() || told == Unknown || told == truth }

func (c *consumer) apply(s Step, events []Event) error {
	held, exists := c.names[s.Link]
	happened := slices.ContainsFunc(c.model.done, func(op operation) bool {
		return op.kind == s.Kind && op.link == s.Link && op.target == s.Target && agrees(s.FID, op.fid) &&
			s.Cause >= 0 && (c.model.anonymous || op.thread == events[s.Cause].Thread) &&
			(s.Other.IsZero() || !op.other.IsZero() && agrees(s.Other, op.other))
	})
	switch {
	case s.Kind == Pass:
		return nil
	case s.Kind == Gone && !s.Uncertain && !slices.Contains(s.Among, c.model.endedAt[s.FID]):
		return fmt.Errorf("the directory ended at %v", c.model.endedAt[s.FID])
	case s.Kind == Gone:
		return nil
	case s.Uncertain && s.FID != Unknown && !slices.Contains(c.model.hasHad[s.Link], s.FID):
		return fmt.Errorf("the file never had that name")
	case !s.Uncertain && !happened:
		return fmt.Errorf("that never happened")
	case s.Kind != Create && exists && !agrees(held, s.FID) && s.FID != Unknown:
		return fmt.Errorf("by the steps so far, %v has that name", held)
	}
	if s.Kind == Delete { // For a consumer that goes by paths, a directory's contents go with it.
		maps.DeleteFunc(c.names, func(link tree.Link, _ format.FID) bool { return link.Parent == held })
	}
	switch s.Kind {
	case Create:
		c.names[s.Link] = s.FID
	case Rename:
		c.names[s.Target] = s.FID
		fallthrough
	default:
		delete(c.names, s.Link)
	}
	return nil
}

func (c *consumer) checkEnd() error {
	for link, f := range c.model.names {
		if fid, exists := c.names[link]; !exists || !agrees(fid, f.fid) {
			return fmt.Errorf("%v ends with %v, not %v", link, fid, f.fid)
		}
	}
	if len(c.names) != len(c.model.names) {
		return fmt.Errorf("the replay ends with %v", slices.Collect(maps.Keys(c.names)))
	}
	return nil
}

// trial is random work on very few names, read at random moments.
type trial struct {
	*rand.Rand
	model   *model
	verbs   []string
	depth   int
	threads int
	log     []string
}

func (tr *trial) path() string {
	names := make([]string, 1+tr.IntN(tr.depth))
	for i := range names {
		names[i] = string(rune('a' + tr.IntN(4)))
	}
	return strings.Join(names, "/")
}

func (tr *trial) work(operations int) {
	for tries := 0; operations > 0 && tries < 1000; tries++ {
		if tr.model.holder != 0 && tr.IntN(20) == 0 {
			tr.model.release()
		}
		tr.model.thread = int32(1 + tr.IntN(tr.threads))
		command := tr.verbs[tr.IntN(len(tr.verbs))] + " " + tr.path()
		if verb := command[:2]; verb == "mv" || verb == "ln" || verb == "sw" {
			command += " " + tr.path()
		}
		if tr.model.run(command) {
			tr.log = append(tr.log, fmt.Sprintf("%d: %s", tr.model.thread, command))
			operations--
		}
	}
}

func runTrial(seed uint64, verbs string, depth, length int) (log []string, err error) {
	tr := &trial{Rand: rand.New(rand.NewPCG(seed, 0)), model: newModel(), verbs: strings.Fields(verbs), depth: depth}
	tr.threads = 1 + tr.IntN(2)
	m := tr.model
	tr.work(tr.IntN(8))
	m.drain()
	m.done, m.lateEnds = nil, tr.IntN(2) == 0
	c := &consumer{model: m, names: map[tree.Link]format.FID{}}
	for link, f := range m.names {
		c.names[link] = f.fid
	}
	tr.log = []string{fmt.Sprint("at first: ", c.names)}
	if tr.IntN(2) == 0 {
		m.interrupt = func() bool { return tr.IntN(12) == 0 }
	}
	if tr.IntN(4) == 0 {
		m.reach = 1 + tr.IntN(8)
	}
	if tr.IntN(4) == 0 {
		m.holder = int32(1 + tr.IntN(3))
	}
	m.anonymous = tr.IntN(16) == 0
	var history, restarted History
	var ahead []Event
	for batches := 1 + tr.IntN(2); batches >= 0; batches-- {
		tr.work(min(batches, 1) * (1 + tr.IntN(length)))
		events := slices.Concat(ahead, m.drain())
		tr.work(min(batches, 1) * tr.IntN(2) * tr.IntN(4))
		b := m.look(events)
		if b.SplitsRename() && tr.IntN(4) > 0 {
			events = slices.Concat(events, b.Ahead)
			b = m.look(events)
		}
		ahead = b.Ahead
		for _, e := range events {
			tr.log = append(tr.log, "    event "+describeEvent(e))
		}
		steps := history.Explain(b)
		restarted = Recall(restarted.Memory())
		if again := restarted.Explain(b); !reflect.DeepEqual(again, steps) {
			return tr.log, fmt.Errorf("after a restart the steps are %v, not %v", again, steps)
		}
		if slices.ContainsFunc(steps, func(s Step) bool { return s.Kind == Tangle }) {
			return nil, nil // It becomes a gap.
		}
		for _, s := range steps {
			if s.Kind != Pass {
				tr.log = append(tr.log, "  step "+describe(s))
			}
			if err := c.apply(s, events); err != nil {
				return tr.log, err
			}
		}
	}
	return tr.log, c.checkEnd()
}

func TestRandomWork(t *testing.T) {
	for _, c := range []struct {
		name, verbs   string
		depth, length int
	}{
		{"files", "write write rm rm mv mv mv", 1, 8},
		{"links", "write symlink ln ln rm rm mv mv swap", 1, 8},
		{"directories", "mkdir mkdir mkdir write ls rm rm rm mv", 3, 14},
		{"one directory", "mkdir mkdir write rm rm rm", 2, 24},
		{"everything", "mkdir mkdir write symlink ls ln rm rm mv mv mv swap", 2, 20},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			var shortest []string
			failures := 0
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				log, err := runTrial(seed, c.verbs, c.depth, c.length)
				if err == nil {
					continue
				}
				failures++
				if shortest == nil || len(log) < len(shortest)-1 {
					shortest = slices.Concat(log, []string{fmt.Sprintf("seed %d: %v", seed, err)})
				}
			}
			if failures > 0 {
				t.Errorf("%d seeds fail. The shortest:\n%s", failures, strings.Join(shortest, "\n"))
			}
		})
	}
}
