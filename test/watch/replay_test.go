package watch

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// eachSeed runs a random test with the usual seeds, and with more that only it needs.
func eachSeed(t *testing.T, test func(t *testing.T, random *rand.Rand), more ...uint64) {
	seeds := append(harness.Seeds(1, 2), more...)
	harness.EachSeed(t, seeds, func(t *testing.T, seed uint64) { test(t, rand.New(rand.NewPCG(seed, 0))) })
}

// churn changes trees at random. It has few names, so operations repeat and merge.
type churn struct {
	*rand.Rand
	tops      []string
	hardLinks bool
}

func (c *churn) path() string {
	path := c.tops[c.IntN(len(c.tops))]
	for range 1 + c.IntN(3) {
		path = filepath.Join(path, string(rune('a'+c.IntN(3))))
	}
	return path
}

// run makes n operations succeed.
func (c *churn) run(n int) {
	for n > 0 {
		if c.operate(c.path(), c.path()) == nil {
			n--
		}
	}
}

func (c *churn) operate(a, b string) error {
	switch n := c.IntN(40); {
	case n < 7:
		return unix.Mkdir(a, 0o755)
	case n < 11:
		return harness.Append(a, "x")
	case n < 15:
		return unix.Unlink(a)
	case n < 18:
		return unix.Rmdir(a)
	case n < 28:
		return unix.Rename(a, b)
	case n < 33:
		return exchange(a, b)
	case n < 34:
		return unix.Chmod(a, 0o700)
	case n < 35:
		return unix.Mkfifo(a+"p", 0o600)
	case n < 36:
		return os.RemoveAll(a)
	case c.hardLinks:
		return unix.Link(a, b)
	}
	return unix.EPERM
}

// The feed is the mirror's only source, so whatever it fails to tell shows as a difference.
func TestReplayEndsInTheRealTree(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		kind := []string{harness.Tmpfs, harness.Ext4}[random.IntN(2)]
		v := harness.New(t, harness.Options{Mode: harness.Watch, FS: harness.NewFS(t, kind, 0)})
		m := newMirror(t, v)
		c := &churn{Rand: random, tops: []string{v.Dir, v.Dir, v.Dir, outside(t, v).Dir}, hardLinks: true}
		v.Start()
		feed := v.NewFeed(format.Global)
		work := func() { c.run(1 + random.IntN(80)) }
		for range 40 {
			switch n := random.IntN(20); {
			case n < 8:
				v.Paused(work)
			case n < 12:
				work()
			case n < 17:
				others := []*churn{{rand.New(rand.NewPCG(random.Uint64(), 0)), c.tops, true}, c}
				harness.Together(t, len(others), func(i int) error { others[i].run(100); return nil })
			case n < 18:
				v.Paused(func() { work(); v.Kill() })
				v.Start()
			case n < 19:
				work()
				v.Kill()
				work()
				v.Start()
				work()
			default:
				work()
				v.Stop()
				work()
				v.Start()
				v.Crash() // Perhaps during the rescan.
			}
			entries := v.Drain(feed)
			for _, e := range entries {
				if e.Event == format.EventGap {
					t.Log("gap:", e.Reason)
				}
			}
			m.wantTree(entries)
		}
	})
}

// Without hard links more holds: each entry is possible at its place in the feed,
// under the path that the entries before it have made.
func TestMergedEventsReplayStrictly(t *testing.T) {
	// With these, a rename replaces a directory in which a merged deletion is still to be reported.
	replacingSeeds := []uint64{7806198635802286745, 2404592410323189071, 7845879655223467386}
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		v, feed := startWithFeed(t, "file")
		c := &churn{Rand: random, tops: []string{v.Dir}}
		var entries []format.Entry
		for round, gaps := 0, 0; round < 40; round++ {
			v.Paused(func() { c.run(1 + random.IntN(60)) })
			entries = append(entries, v.Drain(feed)...)
			// Directory moves can merge beyond repair, in about one round of a thousand.
			if hasGap(entries) && gaps == 0 {
				v.Shell(harness.Root, "rm -rf -- *").OK()
				v.Drain(feed)
				entries, gaps = nil, 1
			}
			v.WantReplay(entries)
		}
	}, replacingSeeds...)
}
