package changelog

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// scanBatch is the most files that a scan reports in one append.
const scanBatch = 128

var errNobodyLeft = errors.New("the scan has no consumer left")

// scan looks for the files that changed since a time, which differs by consumer. It is for one goroutine.
type scan struct {
	ctx      context.Context
	gate     *gate
	tree     *tree.Tree
	writer   *writer
	audience *audience

	since map[*Consumer]format.Time
	// report gets each such file, inside a call of writer.write.
	report func(*Event, []target)
	paused bool // the caller has paused operations already
}

// everything scans all that any of the consumers covers.
func (s *scan) everything() error {
	roots := map[format.FID]bool{}
	for c := range s.since {
		for _, fid := range c.Set.Included() {
			roots[fid] = true
		}
		if c.Set.IsGlobal() {
			roots[s.tree.Root] = true
		}
	}
	for fid := range roots {
		err := s.root(fid, roots)
		if errors.Is(err, errNobodyLeft) {
			return nil
		}
		if err != nil && !tree.IsAbsent(err) {
			return err
		}
	}
	return nil
}

// root scans one of the roots, unless it lies below another.
func (s *scan) root(fid format.FID, roots map[format.FID]bool) error {
	f, places, err := s.tree.Locate(s.ctx, fid, tree.OneName)
	if err != nil {
		return err
	}
	if fid == s.tree.Root {
		return s.wholeTree()
	}
	if slices.ContainsFunc(places[0].Above, func(dir format.FID) bool { return roots[dir] }) {
		return nil
	}
	return s.subtree(places[0].Link(), f)
}

// links scans what has these names now.
func (s *scan) links(links map[tree.Link]struct{}) error {
	if len(links) > maxRevisits {
		return s.everything()
	}
	for link := range links {
		f, err := s.tree.StatLink(link)
		if err == nil {
			err = s.subtree(link, f)
		}
		if err != nil && !tree.IsAbsent(err) && !errors.Is(err, errNobodyLeft) {
			return err
		}
	}
	return nil
}

func (s *scan) wholeTree() error {
	err := s.reportAll(func() ([]*Event, error) {
		f, err := s.tree.Stat(s.tree.Root)
		return []*Event{rescanEvent(&f, tree.Place{Path: s.tree.Dir})}, err
	})
	if err != nil {
		return err
	}
	return s.tree.Walk(s.ctx, s.tree.Root, s.visit)
}

func (s *scan) subtree(link tree.Link, f tree.File) error {
	err := s.tree.With(link.Parent, func(fd int) error {
		return s.visit(link.Parent, fd, []tree.Dirent{{Name: link.Name}})
	})
	if err != nil || !f.IsDir() {
		return err
	}
	return s.tree.Walk(s.ctx, f.FID, s.visit)
}

// visit picks the changed files without holding anyone up, and then looks at them
// again between two operations, so that each entry is true for its place in the log.
func (s *scan) visit(dir format.FID, fd int, entries []tree.Dirent) error {
	if len(s.since) == 0 {
		return errNobodyLeft
	}
	names, err := s.changedNames(fd, entries)
	if err != nil || len(names) == 0 {
		return err
	}
	return s.reportAll(func() ([]*Event, error) { return s.describe(dir, fd, names) })
}

// changedNames returns those entries of an open directory that have changed for any of the consumers.
func (s *scan) changedNames(fd int, entries []tree.Dirent) (names []string, err error) {
	earliest := format.Time(math.MaxInt64)
	for _, since := range s.since {
		earliest = min(earliest, since)
	}
	for _, d := range entries {
		var f tree.File
		err := unix.Fstatat(fd, d.Name, &f.Stat_t, unix.AT_SYMLINK_NOFOLLOW)
		if err != nil && !tree.IsGone(err) {
			return nil, err
		}
		if err == nil && changedSince(f.Changed(), earliest) {
			names = append(names, d.Name)
		}
	}
	return names, nil
}

// describe returns an event for each of the names that an open directory still has.
func (s *scan) describe(dir format.FID, fd int, names []string) (events []*Event, err error) {
	place, err := s.tree.PlaceOfDir(dir)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		f, err := s.tree.StatAt(fd, name)
		if tree.IsAbsent(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		events = append(events, rescanEvent(&f, place.Below(dir, name)))
	}
	return events, nil
}

// changedSince reports whether a file with this ctime may have changed since a time; 0 is always.
func changedSince(ctime, since format.Time) bool {
	const second = format.Time(time.Second)
	if ctime%second == 0 { // ext4 with small inodes drops the fraction.
		ctime += second
	}
	return since == 0 || ctime >= since-tree.ClockSlack
}

func rescanEvent(f *tree.File, place tree.Place) *Event {
	ev := &Event{Entry: format.Entry{Type: format.TypeWrite, Flags: format.FlagRescan, Caller: format.UnknownCaller()}}
	f.Describe(&ev.Entry)
	ev.SetPlace(place)
	return ev
}

// reportAll reports the events that describe returns, with operations paused from before it to the end.
func (s *scan) reportAll(describe func() ([]*Event, error)) error {
	if !s.paused {
		s.gate.lock.Lock()
		defer s.gate.lock.Unlock()
	}
	events, err := describe()
	if err != nil {
		return err
	}
	for some := range slices.Chunk(events, scanBatch) {
		err := s.writer.write(llog.NeedOrdinary, func() {
			for _, ev := range some {
				s.report(ev, s.targetsOf(ev))
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// targetsOf returns the consumers for whom a file has changed, and drops those that need no
// more from the scan. It needs the log's mu.
func (s *scan) targetsOf(ev *Event) (targets []target) {
	ctime := format.Time(ev.Stat.Ctime.UTC().UnixNano())
	for c, since := range s.since {
		if c.removed || c.pos.Aborted {
			delete(s.since, c)
			continue
		}
		if changedSince(ctime, since) && s.audience.covers(c, ev.FID, ev.Path, ev.Above) {
			targets = append(targets, target{consumer: c, id: c.ID})
		}
	}
	return targets
}
