package changelog

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

var errNobodyLeft = errors.New("the scan has no consumer left")

// scan looks for the files that changed since a time, which differs by consumer.
type scan struct {
	*Log
	since map[*Consumer]format.Time
	// report gets each such file, with the log's mu held.
	report func(*Event, []target)
	gated  bool // the scan holds the gate already
}

func (l *Log) newScan() *scan { return &scan{Log: l, since: map[*Consumer]format.Time{}} }

// roots scans everything that any of the consumers covers.
func (s *scan) roots() error {
	t := s.cfg.Tree
	roots := map[format.FID]struct{}{}
	for c := range s.since {
		for _, fid := range c.Set.Included() {
			roots[fid] = struct{}{}
		}
		if c.Set.IsGlobal() {
			roots[t.Root] = struct{}{}
		}
	}
	isRoot := func(fid format.FID) bool { _, is := roots[fid]; return is }
	for fid := range roots {
		f, places, err := t.Locate(s.ctx, fid, tree.OneName)
		switch {
		case err != nil:
		case fid == t.Root:
			err = s.top()
		case !slices.ContainsFunc(places[0].Above, isRoot):
			err = s.subtree(tree.Link{Parent: places[0].Parent(), Name: tree.Base(places[0].Path)}, f)
		}
		if errors.Is(err, errNobodyLeft) {
			return nil
		}
		if err != nil && !tree.IsAbsent(err) {
			return err
		}
	}
	return nil
}

// links scans what has these names now.
func (s *scan) links(links map[tree.Link]struct{}) error {
	if len(links) > maxRevisits {
		return s.roots()
	}
	for link := range links {
		f, err := s.cfg.Tree.StatLink(link)
		if err == nil {
			err = s.subtree(link, f)
		}
		if err != nil && !tree.IsAbsent(err) && !errors.Is(err, errNobodyLeft) {
			return err
		}
	}
	return nil
}

func (s *scan) top() error {
	t := s.cfg.Tree
	err := s.reportAll(func() ([]*Event, error) {
		f, err := t.Stat(t.Root)
		return []*Event{rescanEvent(&f, tree.Place{Path: t.Dir})}, err
	})
	if err != nil {
		return err
	}
	return t.Walk(s.ctx, t.Root, s.visit)
}

func (s *scan) subtree(link tree.Link, f tree.File) error {
	t := s.cfg.Tree
	err := t.With(link.Parent, func(fd int) error { return s.visit(link.Parent, fd, []tree.Dirent{{Name: link.Name}}) })
	if err != nil || !f.IsDir() {
		return err
	}
	return t.Walk(s.ctx, f.FID, s.visit)
}

// visit picks the changed files without holding anyone up, and then looks at them
// again between two operations, so that each entry is true for its place in the log.
func (s *scan) visit(dir format.FID, fd int, entries []tree.Dirent) error {
	if len(s.since) == 0 {
		return errNobodyLeft
	}
	earliest := format.Time(1<<63 - 1)
	for _, since := range s.since {
		earliest = min(earliest, since)
	}
	var names []string
	for _, d := range entries {
		var f tree.File
		err := unix.Fstatat(fd, d.Name, &f.Stat_t, unix.AT_SYMLINK_NOFOLLOW)
		if err != nil && !tree.IsGone(err) {
			return err
		}
		if err == nil && changedSince(f.Changed(), earliest) {
			names = append(names, d.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	return s.reportAll(func() (events []*Event, err error) {
		t := s.cfg.Tree
		place, err := t.PlaceOfDir(dir)
		for i := 0; err == nil && i < len(names); i++ {
			var f tree.File
			if f, err = t.StatAt(fd, names[i]); err == nil {
				events = append(events, rescanEvent(&f, place.Below(dir, names[i])))
			} else if tree.IsAbsent(err) {
				err = nil
			}
		}
		return events, err
	})
}

func changedSince(ctime, since format.Time) bool {
	if second := format.Time(time.Second); ctime%second == 0 { // ext4 with small inodes drops the fraction.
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

func (s *scan) reportAll(look func() ([]*Event, error)) error {
	if !s.gated {
		s.PauseOperations()
		defer s.ResumeOperations()
	}
	events, err := look()
	if err != nil {
		return err
	}
	for some := range slices.Chunk(events, 128) {
		err := s.write(llog.NeedOrdinary, func() {
			for _, ev := range some {
				s.report(ev, s.audience(ev))
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *scan) audience(ev *Event) (targets []target) {
	ctime := format.Time(ev.Stat.Ctime.UTC().UnixNano())
	for c, since := range s.since {
		if c.removed || c.pos.Aborted {
			delete(s.since, c)
		} else if changedSince(ctime, since) && s.covers(c, ev.FID, ev.Path, ev.Above) {
			targets = append(targets, target{consumer: c, id: c.ID})
		}
	}
	return targets
}
