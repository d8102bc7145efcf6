package undo

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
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

func TestRandomChangesRollBackExactly(t *testing.T) {
	t.Parallel()
	harness.EachSeed(t, []uint64{1}, playEach)
}

func playEach(t *testing.T, seed uint64) {
	t.Parallel()
	for i, s := range settings {
		t.Run(s.name, func(t *testing.T) {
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
	*trees.Actor
	v         *volume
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
	g := &game{Actor: &trees.Actor{Tree: v.Tree, Under: v.under, Random: random, Top: "."}, v: v, t: t, succeeded: map[string]int{}}
	g.feed = v.NewFeed(format.Global, "--mask", "replicate")
	if s.inPath {
		g.Top, g.path = "top", v.Path("top")
		v.Mkdir(g.Top)
	}
	v.Chmod(g.Top, 0o777)
	t.Cleanup(func() {
		if g.ReleaseAll(); t.Failed() {
			t.Logf("the steps:\n%s", strings.Join(g.Trail, "\n"))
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
		g.change(10 + g.Random.IntN(80))
		switch round % 5 {
		case 1:
			g.rollBackTo(trees.OneOf(g.Random, g.points...))
		case 2:
			g.killWhileChanging()
		case 3:
			g.killWhileRollingBack()
		case 4:
			g.Trail = append(g.Trail, "restart")
			g.ReleaseAll()
			g.v.Restart()
		}
		g.change(g.Random.IntN(20))
	}
	marked := slices.Clone(g.points)
	for _, i := range g.Random.Perm(len(marked)) {
		g.rollBackTo(marked[i])
	}
	g.rollBackTo(trees.OneOf(g.Random, g.points[len(marked):]...))

	// The restarts leave gaps, in which nothing changed.
	g.v.WantReplay(slices.DeleteFunc(g.v.Drain(g.feed), func(e format.Entry) bool { return e.Type == format.TypeAdmin }))
	if len(g.succeeded) < trees.Kinds()*4/5 {
		g.t.Errorf("too few kinds of operation succeeded to prove much: %v", g.succeeded)
	}
}

func (g *game) change(steps int) {
	for range steps {
		g.succeeded[g.Step(false)]++
	}
}

func (g *game) mark(name string) {
	g.Trail = append(g.Trail, name)
	g.points = append(g.points, point{llapi.AtMark(name), g.v.mark(name)})
}

// rollBackTo also makes a point of the moment before, so rollbacks get rolled back.
func (g *game) rollBackTo(p point) {
	before, opts := g.v.snapshot(), llapi.RollbackOptions{Path: g.path}
	g.Trail = append(g.Trail, fmt.Sprint("roll back to ", p.at))
	result, err := g.v.Client().Rollback(harness.Context(g.t), p.at, opts)
	harness.Check(g.t, err)
	g.Note(fmt.Sprint("from ", result.Before.Epoch))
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
	pause := time.Duration(g.Random.Int64N(int64(most)))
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
		g.Step(true)
	}
	harness.Receive(g.t, "the kill", killed)
	g.Trail = append(g.Trail, "killed")
	g.ReleaseAll()
	g.v.Start()
}

func (g *game) killWhileRollingBack() {
	p := trees.OneOf(g.Random, g.points...)
	g.Trail = append(g.Trail, fmt.Sprint("kill in a rollback to ", p.at))
	g.ReleaseAll()
	g.v.killDuringRollback(p.at, g.path, g.jitter(10*time.Millisecond))
	g.v.want(fmt.Sprint("after the interrupted rollback to ", p.at), p.tree)
}
