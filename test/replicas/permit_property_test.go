package replicas

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

const gameLease = 100 * time.Second

func TestThereIsOneWriterAndNoWriteIsLost(t *testing.T) {
	t.Parallel()
	harness.EachSeed(t, []uint64{1}, playPermits)
}

func playPermits(t *testing.T, seed uint64) {
	t.Parallel()
	for i, kind := range []string{harness.Ext4, harness.Tmpfs} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			newPermitGame(t, kind, rand.New(rand.NewPCG(seed, uint64(i)))).play()
		})
	}
}

// permitGame has a master and two caches. Each appends numbered lines to files in notes,
// and whichever may write also makes random changes in play.
type permitGame struct {
	t       *testing.T
	random  *rand.Rand
	clock   *clock
	master  *site
	sites   []*site
	past    history           // of play, on its writers
	written map[string]string // the file of each line whose write succeeded
	// revoked are the caches that may not know of their eviction yet.
	revoked map[*site]bool
	writers map[*site]bool
	trail   []string
}

func newPermitGame(t *testing.T, kind string, random *rand.Rand) *permitGame {
	g := &permitGame{
		t: t, random: random, clock: newClock(t), written: map[string]string{},
		revoked: map[*site]bool{}, writers: map[*site]bool{},
	}
	g.master = newMaster(t, g.clock.options(time.Hour, on(t, kind)), "mkdir -m 777 play notes; touch probe")
	g.sites = []*site{g.master}
	for i, name := range []string{"one", "two"} {
		opts := g.clock.options(time.Duration(i)*1000*time.Hour+time.Second, harness.Options{})
		g.sites = append(g.sites, g.master.replica(name, format.Global, opts, "--writable"))
	}
	g.past.note(g.master.under.DescribeAll("play"))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the steps:\n%s", strings.Join(g.trail, "\n"))
		}
	})
	return g
}

func (g *permitGame) note(format string, args ...any) {
	g.trail = append(g.trail, fmt.Sprintf(format, args...))
}

// holder returns the cache that the master has lent the permit to, or nil.
func (g *permitGame) holder() *site {
	for _, r := range g.sites[1:] {
		if p := r.seen().Permit; p != nil && p.State == llapi.PermitHeld {
			return r
		}
	}
	return nil
}

// writeEverywhere relies on the clock standing still: the permit can then only come back
// to the master, so that is tried first.
func (g *permitGame) writeEverywhere() {
	var able []string
	for _, s := range g.sites {
		name, line := "notes/"+trees.OneOf(g.random, "shared", s.Name, s.Name, s.Name), fmt.Sprintf("line %d.\n", len(g.written))
		err := harness.Append(s.Path(name), line)
		switch {
		case err == nil:
			g.written[line], g.writers[s] = name, true
			if g.note("%s wrote %q to %s", s.Name, line, name); !g.revoked[s] {
				able = append(able, s.Name)
			}
		case !errors.Is(err, syscall.EROFS) && !errors.Is(err, syscall.EIO):
			g.t.Fatal(err)
		}
	}
	if len(able) > 1 {
		g.t.Fatalf("%v all may write", able)
	}
}

// churn changes play on the holder, whose every state is then one that the master may show.
func (g *permitGame) churn() {
	r := g.holder()
	if r == nil || r.info().Permit == nil || r.info().Permit.State != llapi.PermitHeld || g.revoked[r] {
		return
	}
	g.note("churn on %s", r.Name)
	a := &trees.Actor{Tree: r.Tree, Under: r.under, Random: g.random, Top: "play", Between: func() { g.past.note(r.under.DescribeAll("play")) }}
	defer a.ReleaseAll()
	for range 5 + g.random.IntN(25) {
		a.Step(true)
	}
}

// checkMaster looks while no batch can come.
func (g *permitGame) checkMaster() {
	var cut []*site
	for _, r := range g.sites[1:] {
		if !r.wire.severed() {
			cut = append(cut, r)
		}
		r.pause()
	}
	g.past.want(g.t, "the master", g.master.shown("play"))
	for _, r := range cut {
		r.wire.reconnect()
	}
}

func (g *permitGame) act() {
	r := trees.OneOf(g.random, g.sites[1:]...)
	holder := g.holder()
	if holder != nil && g.random.IntN(4) > 0 {
		r = holder
	}
	action := trees.OneOf(g.random, "take", "take", "take", "release", "cut", "cut", "reconnect", "tick", "tick", "expire", "revoke", "kill", "kill master")
	if holder == nil && g.random.IntN(2) == 0 {
		action = "take"
	}
	g.note("%s %s", action, r.Name)
	switch action {
	case "take", "release":
		r.wire.reconnect()
		if holder != nil && holder != r {
			if r.info().Permit == nil && r.seen().Permit == nil {
				r.wait()
				r.Lfs("permit", "take").Fails(syscall.EBUSY, "holds the permit")
			}
			return
		}
		g.settle(r)
		if action == "take" {
			r.take("--for", gameLease.String())
		} else {
			r.Lfs("permit", "release", "--if-exists").OK()
		}
	case "cut":
		r.pause()
	case "reconnect":
		r.wire.reconnect()
	case "tick":
		g.clock.advance(gameLease * time.Duration(1+g.random.IntN(19)) / 20)
	case "expire":
		r.pause()
		g.clock.advance(gameLease)
	case "revoke":
		g.revoked[r] = g.revoked[r] || r == holder
		g.master.Lfs("permit", "revoke", r.Name, "--if-exists").OK()
	default:
		g.killInABatch(r, action == "kill master")
	}
	// An eviction that is due is let happen, so that no lease changes hands between two writes.
	harness.WaitFor(g.t, "the master to see the time", func() bool {
		h := g.holder()
		return h == nil || time.Until(h.seen().Permit.Until) > time.Second
	})
}

// settle waits until a cache that was evicted has dealt with that.
func (g *permitGame) settle(r *site) {
	harness.WaitFor(g.t, "the connection", func() bool { return r.seen().State != llapi.ReplicaDisconnected })
	if p := r.seen().Permit; p == nil || p.State == llapi.PermitEvicted {
		r.handsBack()
		delete(g.revoked, r)
	}
}

func (g *permitGame) killInABatch(r *site, master bool) {
	r.pause()
	g.churn()
	r.wire.reconnect()
	hurry := harness.Spawn(g.t, r.Command("lfs", "replica", "wait", "--timeout", "0.2"))
	time.Sleep(time.Duration(g.random.Int64N(int64(30 * time.Millisecond)))) // It spreads the kills over the batch.
	if master {
		r = g.master
	}
	r.kill()
	r.start()
	g.checkMaster()
	hurry.Wait()
}

func (g *permitGame) play() {
	// With some seeds the permit takes longer to reach every side.
	const leastRounds, mostRounds = 40, 200
	for round := 0; round < leastRounds || (len(g.writers) < len(g.sites) && round < mostRounds); round++ {
		g.act()
		g.churn()
		g.writeEverywhere()
	}
	for _, r := range g.sites[1:] {
		r.wire.reconnect()
	}
	if r := g.holder(); r != nil {
		g.settle(r)
		r.Lfs("permit", "release", "--if-exists").OK()
	}
	for _, r := range g.sites[1:] {
		r.handsBack()
	}
	g.checkMaster()
	kept := map[string]string{}
	for _, r := range g.sites[1:] {
		r.matches("at the end")
		for _, pattern := range []string{g.master.Path("notes/*"), r.Dir + ".aside/*/files/notes/*"} {
			names, _ := filepath.Glob(pattern)
			for _, name := range names {
				text, err := os.ReadFile(name)
				harness.Check(g.t, err)
				kept["notes/"+filepath.Base(name)] += string(text)
			}
		}
	}
	for line, name := range g.written {
		if !strings.Contains(kept[name], line) {
			g.t.Errorf("%q is neither in the master's %s nor set aside", line, name)
		}
	}
	harness.Equal(g.t, "how many sides wrote", len(g.writers), 3)
}
