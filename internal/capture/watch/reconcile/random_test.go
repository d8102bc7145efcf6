package reconcile_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/watchtest"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first random seed")
	seeds     = flag.Uint64("seeds", 200, "how many random seeds to try")
)

// mirror is a consumer's copy of the tree: a FID for each path, or zero if entries gave none.
type mirror map[string]format.FID

func mirrorOf(w *world) mirror {
	m := mirror{}
	for path, inode := range w.files.paths() {
		m[path] = inode.FID
	}
	return m
}

// cut removes a path and all below it, and returns them by the rest of their paths.
func (m mirror) cut(top string) mirror {
	removed := mirror{}
	for path, fid := range m {
		if rest, found := strings.CutPrefix(path, top); found && (rest == "" || rest[0] == '/') {
			removed[rest] = fid
			delete(m, path)
		}
	}
	return removed
}

func (m mirror) paste(top string, files mirror) {
	m.cut(top)
	for rest, fid := range files {
		m[top+rest] = fid
	}
}

// apply replays an entry as consumers are told to: a creation sets, and a deletion removes.
// On an older kernel the creation of a rename's source can be missing, so a rename sets too,
// and a deletion can come after that of its directory.
func (m mirror) apply(e format.Entry, hasRename bool) error {
	mayBeLate := !hasRename && e.Type == format.TypeUnlink
	if _, exists := m[path.Dir(e.Path)]; !exists && !mayBeLate {
		return fmt.Errorf("the directory of %s does not exist", e.Path)
	}
	switch e.Type {
	case format.TypeCreate, format.TypeLink:
		m.paste(e.Path, mirror{"": e.FID})
	case format.TypeUnlink:
		m.cut(e.Path)
	case format.TypeRename:
		moved := m.cut(e.OldPath)
		if len(moved) == 0 && hasRename {
			return fmt.Errorf("%s does not exist", e.OldPath)
		}
		moved[""] = e.FID
		if e.Flags&format.FlagExchange != 0 {
			m.paste(e.OldPath, m.cut(e.Path))
		}
		m.paste(e.Path, moved)
	}
	return nil
}

// checkPossible fails unless an entry could have happened to the tree that the entries before
// it have made. That is promised on a kernel with FAN_RENAME, for files with no hard links.
func (m mirror) checkPossible(e format.Entry) error {
	inParent := m.checkHolder(path.Dir(e.Path), e.Parent)
	switch e.Type {
	case format.TypeCreate, format.TypeLink:
		return cmp.Or(inParent, m.checkHolder(e.Path, format.FID{}))
	case format.TypeUnlink:
		return cmp.Or(inParent, m.checkHolder(e.Path, e.FID), m.checkEmpty(e.Path))
	case format.TypeRename:
		source := cmp.Or(m.checkHolder(path.Dir(e.OldPath), e.OldParent), m.checkHolder(e.OldPath, e.FID))
		return cmp.Or(inParent, source, m.checkTarget(e))
	}
	return nil
}

// checkTarget checks what a rename does to the file at its new name.
func (m mirror) checkTarget(e format.Entry) error {
	if strings.HasPrefix(e.Path, e.OldPath+"/") || strings.HasPrefix(e.OldPath, e.Path+"/") {
		return fmt.Errorf("one of %s and %s is below the other", e.OldPath, e.Path)
	}
	if e.Flags&format.FlagExchange != 0 {
		return m.checkHolder(e.Path, e.Other)
	}
	if e.Flags&format.FlagReplaced == 0 { // A replacement can go unnoticed.
		return m.checkEmpty(e.Path)
	}
	return cmp.Or(m.checkHolder(e.Path, e.Other), m.checkEmpty(e.Path))
}

// checkHolder fails unless a file has a path. For a zero FID, the path must be free.
func (m mirror) checkHolder(path string, fid format.FID) error {
	if m[path] != fid {
		return fmt.Errorf("%s belongs to %v, not %v", path, m[path], fid)
	}
	return nil
}

func (m mirror) checkEmpty(dir string) error {
	for path := range m {
		if strings.HasPrefix(path, dir+"/") {
			return fmt.Errorf("%s is not empty", dir)
		}
	}
	return nil
}

func (m mirror) matches(truth mirror) bool {
	return maps.EqualFunc(m, truth, func(got, want format.FID) bool { return got.IsZero() || got == want })
}

// workload is one kind of random work.
type workload struct {
	name, verbs string
	depth       int
	names       int // in each directory; zero means four
	commands    int // the most between two rounds; zero means 12
	// maxGaps is the share of trials that may end in a gap, on a new kernel and on an older one.
	maxGaps, maxGapsOlder float64
}

// trial is one seed's work and entries.
type trial struct {
	world *world
	work  *watchtest.Workload
	start mirror
}

// runTrial does random work, which merges, is read late, and goes on during the looks.
func runTrial(t *testing.T, seed uint64, load workload, hasRename bool) trial {
	random := rand.New(rand.NewPCG(seed, 1))
	w := newWorld(t, hasRename)
	work := &watchtest.Workload{
		Rand:    random,
		Model:   w.model,
		Verbs:   strings.Fields(load.verbs),
		Prefix:  modelPath(".") + "/",
		Depth:   load.depth,
		Names:   load.names,
		Threads: 1 + random.IntN(2),
	}
	work.Do(random.IntN(8))
	w.begin()
	start := mirrorOf(w)
	work.Log = append(work.Log, "the watch begins")

	w.model.LateEnds = random.IntN(2) == 0
	if random.IntN(2) == 0 {
		w.model.Queue.ReadsNow = func() bool { return random.IntN(12) == 0 }
	}
	if random.IntN(4) == 0 {
		w.model.Queue.MergeDepth = 1 + random.IntN(8)
	}
	w.meanwhile = func() {
		if random.IntN(8) == 0 {
			work.Do(1)
		}
	}
	for range 1 + random.IntN(3) {
		work.Do(1 + random.IntN(cmp.Or(load.commands, 12)))
		work.Log = append(work.Log, "a round begins")
		w.flush()
		work.Log = append(work.Log, "it ends")
		if random.IntN(4) == 0 {
			w.restart()
			w.queue.held = 0 // The old program's are closed as it ends.
		}
	}
	w.meanwhile = func() {}
	w.flush()
	return trial{world: w, work: work, start: start}
}

// isTrueOrUncertain reports whether some command can have given an entry under its paths,
// unless it is flagged as uncertain.
func (tr trial) isTrueOrUncertain(e format.Entry) bool {
	changesName := e.Type.Mask()&(format.MaskCreate|format.MaskLink|format.MaskDelete|format.MaskRename) != 0
	if !changesName || e.Flags&format.FlagUncertain != 0 {
		return true
	}
	return slices.ContainsFunc(tr.work.Log, func(line string) bool {
		words := strings.Fields(line) // A command has a thread, a verb and its paths.
		if len(words) < 3 {
			return false
		}
		first := "/" + words[2]
		last := "/" + words[len(words)-1]
		switch words[1] {
		case "mkdir", "write", "symlink", "ln":
			return (e.Type == format.TypeCreate || e.Type == format.TypeLink) && e.Path == last
		case "rm", "rmtree":
			return e.Type == format.TypeUnlink && strings.HasPrefix(e.Path+"/", last+"/")
		case "mv", "swap":
			isReverse := words[1] == "swap" && e.OldPath == last && e.Path == first
			return isReverse || (e.OldPath == first && e.Path == last)
		}
		return false
	})
}

// check replays the entries up to the first gap, and reports whether there is one.
func (tr trial) check() (hasGap bool, err error) {
	entries := tr.world.log.entries
	hasRename := tr.world.model.HasRename
	gap := slices.IndexFunc(entries, func(e format.Entry) bool { return e.Event == format.EventGap })
	hasGap = gap >= 0
	if hasGap {
		entries = entries[:gap]
	}
	replayed := tr.start
	isStrict := hasRename && !slices.Contains(tr.work.Verbs, "ln")
	for _, e := range entries {
		tr.work.Log = append(tr.work.Log, "  entry "+describe(e))
		if isStrict {
			if err := replayed.checkPossible(e); err != nil {
				return hasGap, err
			}
		}
		if !hasRename && !tr.isTrueOrUncertain(e) {
			return hasGap, fmt.Errorf("%q never happened", describe(e))
		}
		// On an older kernel, the moves that end in a gap can first misplace an uncertain entry.
		mayBeMisplaced := hasGap && !hasRename && e.Flags&format.FlagUncertain != 0
		if err := replayed.apply(e, hasRename); err != nil && !mayBeMisplaced {
			return hasGap, err
		}
	}
	if hasGap {
		return true, nil
	}
	if truth := mirrorOf(tr.world); !replayed.matches(truth) {
		return false, fmt.Errorf("the replay ends with\n%v, and the tree is\n%v", replayed, truth)
	}
	tr.world.reconciler.Discard()
	if held := tr.world.queue.held; held != 0 {
		return false, fmt.Errorf("the processes of %d batches were never released", held)
	}
	return false, nil
}

// crowdedVerbs mostly move directories, which is hardest where there are few names to move to.
const crowdedVerbs = "mkdir mkdir mkdir mkdir write write rm rm rm mv mv mv mv mv swap swap swap chmod rmtree"

var workloads = []workload{
	{name: "files", verbs: "write write rm rm mv mv mv", depth: 1},
	{name: "links", verbs: "write symlink ln ln rm rm mv mv swap", depth: 1},
	{name: "directories", verbs: "mkdir mkdir mkdir write ls rm rm rm mv", depth: 3, maxGaps: 0.01, maxGapsOlder: 0.15},
	{name: "everything", verbs: "mkdir mkdir write symlink ln rm rm mv mv swap", depth: 2, maxGaps: 0.01, maxGapsOlder: 0.65},
	{
		name: "few names", verbs: crowdedVerbs, depth: 2, names: 2, commands: 16,
		maxGaps: 0.01, maxGapsOlder: 0.85,
	},
	{
		name: "long rounds", verbs: crowdedVerbs, depth: 3, names: 3, commands: 60,
		maxGaps: 0.01, maxGapsOlder: 1,
	},
	{
		name: "attributes", verbs: "mkdir mkdir write chmod chmod rm rm rmtree mv", depth: 2, names: 2,
		maxGaps: 0.01, maxGapsOlder: 0.4,
	},
}

func TestReplayEndsInTheTrueTreeOrAGap(t *testing.T) {
	for _, load := range workloads {
		t.Run(load.name, func(t *testing.T) { checkWorkload(t, load, true, load.maxGaps) })
		t.Run(load.name+" on an older kernel", func(t *testing.T) { checkWorkload(t, load, false, load.maxGapsOlder) })
	}
}

func checkWorkload(t *testing.T, load workload, hasRename bool, maxGaps float64) {
	t.Parallel()
	var shortest []string
	var failures, gaps int
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		tr := runTrial(t, seed, load, hasRename)
		hasGap, err := tr.check()
		if hasGap {
			gaps++
		}
		if err == nil {
			continue
		}
		failures++
		if shortest == nil || len(tr.work.Log) < len(shortest)-1 {
			shortest = slices.Concat(tr.work.Log, []string{fmt.Sprintf("seed %d: %v", seed, err)})
		}
	}
	if failures > 0 {
		t.Errorf("%d seeds fail. The shortest:\n%s", failures, strings.Join(shortest, "\n"))
	}
	t.Logf("%d of %d seeds end in a gap", gaps, *seeds)
	// A gap is always allowed, so this keeps the test from passing by gaps alone.
	if float64(gaps) > math.Ceil(maxGaps*float64(*seeds)) {
		t.Error("too many seeds end in a gap")
	}
}
