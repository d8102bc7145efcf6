package undo

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

// setting is a kind of volume to play on.
type setting struct {
	name, kind string
	flags      []string
	// inPath confines the changes and rollbacks to a directory.
	inPath bool
}

var settings = []setting{
	{name: "ext4", kind: harness.Ext4},
	{name: "xfs", kind: harness.XFS},
	{name: "ext4-audit", kind: harness.Ext4, flags: []string{"--audit-refusals"}},
	{name: "xfs-audit-path", kind: harness.XFS, flags: []string{"--audit-refusals"}, inPath: true},
	{name: "tmpfs-path", kind: harness.Tmpfs, inPath: true},
	{name: "btrfs", kind: harness.Btrfs},
}

// firstSeed is fixed, so that a failure repeats. LLFEED_SEED=N gives another.
func firstSeed(t *testing.T) uint64 {
	text := os.Getenv("LLFEED_SEED")
	if text == "" {
		return 1
	}
	seed, err := strconv.ParseUint(text, 10, 64)
	harness.Check(t, err)
	return seed
}

func TestRandomChangesRollBackExactly(t *testing.T) {
	t.Parallel()
	playEach(t, firstSeed(t))
}

func playEach(t *testing.T, seed uint64) {
	for i, s := range settings {
		t.Run(fmt.Sprintf("%s-%d", s.name, seed), func(t *testing.T) {
			t.Parallel()
			newGame(t, s, rand.New(rand.NewPCG(seed, uint64(i)))).play()
		})
	}
}

// point is a moment with the tree as it was then.
type point struct {
	at   llapi.Moment
	tree snapshot
}

type game struct {
	*actor
	t         *testing.T
	feed      string
	path      string // for rollbacks
	points    []point
	succeeded map[string]int
}

func newGame(t *testing.T, s setting, random *rand.Rand) *game {
	opts := on(t, s.kind)
	opts.Flags = s.flags
	v := newVolume(t, opts)
	v.Start()
	g := &game{actor: &actor{v: v, random: random, top: "."}, t: t, succeeded: map[string]int{}}
	g.feed = v.NewFeed(format.Global, "--mask", "replicate")
	if s.inPath {
		g.top, g.path = "top", v.Path("top")
		v.Mkdir(g.top)
	}
	v.Chmod(g.top, 0o777)
	t.Cleanup(func() {
		if g.releaseAll(); t.Failed() {
			t.Logf("the steps:\n%s", strings.Join(g.trail, "\n"))
		}
	})
	return g
}

func (g *game) play() {
	const rounds = 10
	g.change(80) // This leaves files open when undo begins.
	g.v.undoOn(format.Global)
	for round := range rounds {
		g.mark(fmt.Sprint("mark", round))
		g.change(10 + g.random.IntN(80))
		switch round % 5 {
		case 1:
			g.rollBackTo(oneOf(g.actor, g.points...))
		case 2:
			g.killWhileChanging()
		case 3:
			g.killWhileRollingBack()
		case 4:
			g.trail = append(g.trail, "restart")
			g.releaseAll()
			g.v.Restart()
		}
		g.change(g.random.IntN(20))
	}
	marked := slices.Clone(g.points)
	for _, i := range g.random.Perm(len(marked)) {
		g.rollBackTo(marked[i])
	}
	g.rollBackTo(oneOf(g.actor, g.points[len(marked):]...))

	// The restarts leave gaps, in which nothing changed.
	g.v.WantReplay(slices.DeleteFunc(g.v.Drain(g.feed), func(e format.Entry) bool { return e.Type == format.TypeAdmin }))
	if len(g.succeeded) < len(operations)*4/5 {
		g.t.Errorf("too few kinds of operation succeeded to prove much: %v", g.succeeded)
	}
}

func (g *game) change(steps int) {
	for range steps {
		g.succeeded[g.step(false)]++
	}
}

func (g *game) mark(name string) {
	g.trail = append(g.trail, name)
	g.points = append(g.points, point{llapi.AtMark(name), g.v.mark(name)})
}

// rollBackTo also makes a point of the moment before, so rollbacks get rolled back.
func (g *game) rollBackTo(p point) {
	before, opts := g.v.snapshot(), llapi.RollbackOptions{Path: g.path}
	g.trail = append(g.trail, fmt.Sprint("roll back to ", p.at))
	result, err := g.v.Client().Rollback(harness.Context(g.t), p.at, opts)
	harness.Check(g.t, err)
	g.note(fmt.Sprint("from ", result.Before.Epoch))
	g.points = append(g.points, point{llapi.AtEpoch(result.Before.Epoch), before})
	g.v.want(fmt.Sprint("after the rollback to ", p.at), p.tree)

	opts.DryRun = true
	again, err := g.v.Client().Rollback(harness.Context(g.t), p.at, opts)
	if err != nil || len(again.Differences) > 0 {
		g.t.Fatalf("a second rollback to %v finds %v, %v", p.at, again.Differences, err)
	}
}

// jitter spreads the moments at which kills land.
func (g *game) jitter(most time.Duration) func() {
	pause := time.Duration(g.random.Int64N(int64(most)))
	return func() { time.Sleep(pause) }
}

func (g *game) killWhileChanging() {
	linger := g.jitter(10 * time.Millisecond)
	killed := harness.Go(func() bool {
		linger()
		g.v.Kill()
		return true
	})
	// Those after the kill fail.
	for range 40 {
		g.step(true)
	}
	harness.Receive(g.t, "the kill", killed)
	g.trail = append(g.trail, "killed")
	g.releaseAll()
	g.v.Start()
}

func (g *game) killWhileRollingBack() {
	p := oneOf(g.actor, g.points...)
	g.trail = append(g.trail, fmt.Sprint("kill in a rollback to ", p.at))
	g.releaseAll()
	g.v.killDuringRollback(p.at, g.path, g.jitter(10*time.Millisecond))
	g.v.want(fmt.Sprint("after the interrupted rollback to ", p.at), p.tree)
}
