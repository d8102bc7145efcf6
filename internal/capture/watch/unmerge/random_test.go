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
	"github.com/llfeed/llfeed/internal/capture/watch/watchtest"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first random seed")
	seeds     = flag.Uint64("seeds", 1500, "how many random seeds to try")
)

// consumer replays steps, and checks each against what the model has really done.
type consumer struct {
	model *watchtest.Model
	names map[tree.Link]format.FID
}

func agrees(said, truth format.FID) bool { return said.IsZero() || said == Unknown || said == truth }

var operationKinds = map[Kind]fanotify.Mask{Create: fanotify.Create, Delete: fanotify.Delete, Rename: fanotify.Rename}

func (c *consumer) hasHappened(s Step, events []Event) bool {
	return s.Cause != NoCause && slices.ContainsFunc(c.model.Done, func(op watchtest.Operation) bool {
		sameNames := op.Kind == operationKinds[s.Kind] && op.Link == s.Link && op.Target == s.Target
		sameThread := c.model.Queue.Anonymous || op.Thread == events[s.Cause].Thread
		sameReplaced := s.Replaced.IsZero() || (!op.Replaced.IsZero() && agrees(s.Replaced, op.Replaced))
		return sameNames && sameThread && sameReplaced && agrees(s.FID, op.FID)
	})
}

func (c *consumer) apply(s Step, events []Event) error {
	held, exists := c.names[s.Link]
	switch {
	case s.Kind == Pass:
		return nil
	case s.Kind == Gone && !s.Uncertain && !slices.Contains(s.Candidates, c.model.EndedAt[s.FID]):
		return fmt.Errorf("the directory ended at %v", c.model.EndedAt[s.FID])
	case s.Kind == Gone:
		return nil
	case s.Uncertain && s.FID != Unknown && !slices.Contains(c.model.HasHad[s.Link], s.FID):
		return fmt.Errorf("the file never had that name")
	case !s.Uncertain && !c.hasHappened(s, events):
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
	for link, f := range c.model.Names {
		if fid, exists := c.names[link]; !exists || !agrees(fid, f.FID) {
			return fmt.Errorf("%v ends with %v, not %v", link, fid, f.FID)
		}
	}
	if len(c.names) != len(c.model.Names) {
		return fmt.Errorf("the replay ends with %v", slices.Collect(maps.Keys(c.names)))
	}
	return nil
}

// runTrial does random work, reads its events at random moments, and checks the steps.
func runTrial(seed uint64, verbs string, depth, length int) (log []string, err error) {
	random := rand.New(rand.NewPCG(seed, 0))
	m := watchtest.New()
	work := &watchtest.Workload{
		Rand: random, Model: m, Verbs: strings.Fields(verbs), Depth: depth, Threads: 1 + random.IntN(2),
	}
	work.Do(random.IntN(8))
	drain(m)
	m.Done = nil
	m.LateEnds = random.IntN(2) == 0
	c := &consumer{model: m, names: map[tree.Link]format.FID{}}
	for link, f := range m.Names {
		c.names[link] = f.FID
	}
	work.Log = []string{fmt.Sprint("at first: ", c.names)}
	if random.IntN(2) == 0 {
		m.Queue.ReadsNow = func() bool { return random.IntN(12) == 0 }
	}
	if random.IntN(4) == 0 {
		m.Queue.MergeDepth = 1 + random.IntN(8)
	}
	if random.IntN(4) == 0 {
		m.Holder = int32(1 + random.IntN(3))
	}
	m.Queue.Anonymous = random.IntN(16) == 0
	var history, restarted History
	var ahead []Event
	for batches := 1 + random.IntN(2); batches >= 0; batches-- {
		work.Do(min(batches, 1) * (1 + random.IntN(length)))
		events := slices.Concat(ahead, drain(m))
		work.Do(min(batches, 1) * random.IntN(2) * random.IntN(4))
		b := look(m, events)
		if b.SplitsRename() && random.IntN(4) > 0 {
			events = slices.Concat(events, b.Ahead)
			b = look(m, events)
		}
		ahead = b.Ahead
		for _, e := range events {
			work.Log = append(work.Log, "    event "+describeEvent(e))
		}
		steps := history.Explain(b)
		restarted = Recall(restarted.Memory())
		if again := restarted.Explain(b); !reflect.DeepEqual(again, steps) {
			return work.Log, fmt.Errorf("after a restart the steps are %v, not %v", again, steps)
		}
		if slices.ContainsFunc(steps, func(s Step) bool { return s.Kind == Ambiguous }) {
			return nil, nil // It becomes a gap.
		}
		for _, s := range steps {
			if s.Kind != Pass {
				work.Log = append(work.Log, "  step "+describe(s))
			}
			if err := c.apply(s, events); err != nil {
				return work.Log, err
			}
		}
	}
	return work.Log, c.checkEnd()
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
