package replicas

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

// history is the states that a tree has had.
type history struct {
	mu     sync.Mutex
	states map[string]int // the last step at which it had each
	steps  int
}

func (h *history) note(lines []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.states == nil {
		h.states = map[string]int{}
	}
	h.steps++
	h.states[strings.Join(lines, "\n")] = h.steps
}

// want returns when the tree had a state, and ends the test if it never did.
func (h *history) want(t testing.TB, what string, lines []string) int {
	t.Helper()
	h.mu.Lock()
	defer h.mu.Unlock()
	if step, had := h.states[strings.Join(lines, "\n")]; had {
		return step
	}
	var nearest []string
	fewest := -1
	for state := range h.states {
		had := strings.Split(state, "\n")
		differing := slices.DeleteFunc(slices.Concat(had, lines), func(line string) bool { return slices.Contains(had, line) && slices.Contains(lines, line) })
		if fewest < 0 || len(differing) < fewest {
			nearest, fewest = had, len(differing)
		}
	}
	harness.WantLines(t, what+" shows a state that never was; beside the nearest", lines, nearest)
	t.FailNow()
	return 0
}

func TestReplicasShowOnlyStatesThatTheMasterHad(t *testing.T) {
	t.Parallel()
	harness.EachSeed(t, []uint64{1}, playReplicas)
}

func playReplicas(t *testing.T, seed uint64) {
	t.Parallel()
	for i, kinds := range [][3]string{{harness.Ext4, harness.XFS, harness.Tmpfs}, {harness.XFS, harness.Tmpfs, harness.Ext4}} {
		t.Run(kinds[0], func(t *testing.T) {
			t.Parallel()
			newReplicaGame(t, kinds, rand.New(rand.NewPCG(seed, uint64(i)))).play()
		})
	}
}

// replicaGame has a replica of a whole master, and one of its directory top.
type replicaGame struct {
	*trees.Actor
	t        *testing.T
	master   *site
	replicas []*site
	tops     []string
	past     [2]history
	reached  [2]map[int]bool
}

func newReplicaGame(t *testing.T, kinds [3]string, random *rand.Rand) *replicaGame {
	m := newMaster(t, on(t, kinds[0]), "mkdir -m 777 all all/top")
	m.NewFileset("top", "all/top")
	g := &replicaGame{t: t, master: m, tops: []string{".", "all/top"}, reached: [2]map[int]bool{{}, {}}}
	g.Actor = &trees.Actor{Tree: m.Tree, Under: m.under, Random: random, Top: "all", Keep: "all/top", Between: g.note}
	t.Cleanup(func() {
		if g.ReleaseAll(); t.Failed() {
			t.Logf("the last steps:\n%s", strings.Join(g.Trail[max(len(g.Trail)-150, 0):], "\n"))
		}
	})
	g.note()
	g.change(60)
	g.replicas = []*site{
		m.replica("whole", format.Global, on(t, kinds[1]), "--max-lag", "0.1"),
		m.replica("part", "top", on(t, kinds[2]), "--max-lag", "0.1"),
	}
	return g
}

func (g *replicaGame) note() {
	for i, top := range g.tops {
		g.past[i].note(g.master.under.DescribeAll(top))
	}
}

func (g *replicaGame) change(steps int) {
	for range steps {
		g.Step(false)
	}
}

// jitter spreads the moments at which kills and cuts land in a batch.
func (g *replicaGame) jitter() {
	time.Sleep(time.Duration(g.Random.Int64N(int64(25 * time.Millisecond))))
}

func (g *replicaGame) play() {
	for round := range 24 {
		i := g.Random.IntN(len(g.replicas))
		r := g.replicas[i]
		if g.Random.IntN(2) == 0 { // A long batch is easier to hit.
			r.wire.cut()
		}
		g.change(5 + g.Random.IntN(40))
		r.wire.reconnect()
		hurry := harness.Spawn(g.t, r.Command("lfs", "replica", "wait"))
		g.jitter()
		switch g.Trail = append(g.Trail, fmt.Sprint("fault ", round%4, " on ", r.Name)); round % 4 {
		case 0:
		case 1, 2:
			r.kill()
			r.wire.cut()
			r.start()
		case 3:
			g.ReleaseAll()
			g.master.kill()
			r.wire.cut()
			g.master.start()
		}
		r.pause()
		g.reached[i][g.past[i].want(g.t, r.Name, r.shown(g.tops[i]))] = true
		r.wire.reconnect()
		hurry.Wait()
	}
	g.ReleaseAll()
	for i, r := range g.replicas {
		r.matchesAt("at the end", g.tops[i])
		r.Lfs("replica", "verify").OK()
		if len(g.reached[i]) < 3 {
			g.t.Errorf("%s was seen in too few states to prove much", r.Name)
		}
	}
}
