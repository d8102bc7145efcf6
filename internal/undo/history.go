package undo

import (
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// history is what the records after a boundary say of the state at it.
type history struct {
	to       Boundary
	names    map[tree.Link]*nameHistory
	files    map[format.FID]*fileHistory
	absences []*absence
}

type nameHistory struct {
	target format.FID // zero if the name was free
	last   nameHead   // the latest image
	times  []format.Time
	by     Origin // of that
}

// piece is an extent with its segment.
type piece struct {
	extent
	segment segmentID
}

// sighting is one image of a file.
type sighting struct {
	at, ctime format.Time
	link      tree.Link
	arrives   bool
}

type fileHistory struct {
	fileHead // the earliest image
	changed  bool
	linked   bool // it has had several names at once
	outside  bool // it is a directory that can change with no record
	xattrs   *piece
	pieces   []piece
	restored ranges
	seen     []sighting
	by       Origin       // of the earliest image
	tracked  format.Epoch // the last in which a change may have needed no image
	stray    *absence
}

// absence is a time that a file spent outside the filesets, after it was moved out.
type absence struct {
	fid      format.FID
	from, to format.Time // to is 0 if it has not come back
	left     Attributes
	returned Attributes
	// linked says that it only lost one of several names, and the others may be outside.
	// The next image ends that.
	linked bool
}

// firstAfter returns where the records after an epoch begin, and false if there are none.
func (u *Undo) firstAfter(epoch format.Epoch) (llog.Address, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, s := range u.Segments {
		if s.End.Epoch > epoch {
			return s.First, true
		}
	}
	return 0, false
}

func newHistory(to Boundary) *history {
	return &history{to: to, names: map[tree.Link]*nameHistory{}, files: map[format.FID]*fileHistory{}}
}

// readHistory reads the records of the filesets with undo.
func (u *Undo) readHistory(to Boundary) (*history, error) {
	h := newHistory(to)
	first, some := u.firstAfter(to.Epoch)
	if !some {
		return h, nil
	}
	return h, u.records(first, func(r *record, _ int) error {
		if r.epoch > to.Epoch && len(r.sets) > 0 && r.sets[0] != transit {
			h.add(r)
		}
		return nil
	})
}

func (h *history) add(r *record) {
	for _, image := range r.names {
		n := h.names[image.link()]
		if n == nil {
			n = &nameHistory{target: image.Before}
			h.names[image.link()] = n
		}
		n.last, n.times, n.by = image.nameHead, append(n.times, r.Time), r.by
	}
	for i := range r.files {
		h.addFile(r, &r.files[i])
	}
}

func (h *history) addFile(r *record, image *fileImage) {
	f := h.files[image.FID]
	if f == nil {
		f = &fileHistory{fileHead: image.fileHead, by: r.by}
		h.files[image.FID] = f
	}
	f.Born = max(f.Born, image.Born)
	f.linked = f.linked || (image.Links > 1 && !image.Attrs.isDir())
	f.changed = f.changed || image.Flags&onlyRead == 0
	f.outside = f.outside || image.Flags&outside != 0
	f.seen = append(f.seen, sighting{r.Time, image.Ctime, image.link(), image.Flags&arrives != 0})
	if f.xattrs == nil && image.Flags&hasXattrs != 0 {
		f.xattrs = &piece{image.Xattrs, r.Segment}
	}
	for _, e := range image.extents {
		if e.Saved == unsaved {
			continue
		}
		for _, part := range f.restored.missing(Range{e.Offset, min(e.Offset+e.Length, f.Attrs.Size)}) {
			p := piece{extent{part.Start, part.End - part.Start, hole}, r.Segment}
			if e.Saved != hole {
				p.Saved = e.Saved + part.Start - e.Offset
			}
			f.pieces = append(f.pieces, p)
			f.restored.add(part)
		}
	}
	if f.stray != nil {
		f.stray.to, f.stray.returned, f.stray = r.Time, image.Attrs, nil
	}
	if len(r.names) == 0 {
		f.tracked = r.epoch
	} else if image.Links > 1 && !image.Attrs.isDir() && image.Flags == 0 && f.tracked != r.epoch {
		f.stray = &absence{fid: image.FID, from: r.Time, left: image.Attrs, linked: true}
		h.absences = append(h.absences, f.stray)
	}
	if image.Flags&leaves != 0 {
		h.absences = append(h.absences, &absence{fid: image.FID, from: r.Time, left: image.Attrs})
	}
	if image.Flags&arrives != 0 {
		if i := slices.IndexFunc(h.absences, func(a *absence) bool { return a.fid == image.FID && a.to == 0 }); i >= 0 {
			h.absences[i].to, h.absences[i].returned = r.Time, image.Attrs
		}
	}
}

// BoundaryOfEpoch returns the end of an epoch.
func (u *Undo) BoundaryOfEpoch(epoch format.Epoch) (Boundary, error) {
	if epoch > u.cfg.Log.EndEpoch() && epoch > format.Epoch(time.Now().UnixMilli()) {
		return Boundary{}, format.Errorf(syscall.EINVAL, "epoch %d has not happened yet", epoch)
	}
	b := Boundary{epoch, format.Time(time.UnixMilli(int64(epoch)).UnixNano())}
	err := u.eachEpoch(func(e span) {
		if e.epoch <= epoch {
			b.Time = max(b.Time, e.end)
		}
	})
	return b, err
}

// BoundaryAt returns the last boundary that is not after a time.
func (u *Undo) BoundaryAt(t format.Time) (Boundary, error) {
	if t > format.Now() {
		return Boundary{}, format.Errorf(syscall.EINVAL, "%s has not happened yet", timeText(t))
	}
	u.closeEpoch()
	b, passed := Boundary{format.Epoch(t.UTC().UnixMilli()), t}, false
	latest := format.Epoch(math.MaxUint64)
	for _, s := range u.List() {
		if s.Horizon.Time <= t {
			b.Epoch = max(b.Epoch, s.Horizon.Epoch)
		} else { // Its records are gone, and cannot say that it went on after t.
			latest = min(latest, s.Horizon.Epoch-1)
		}
	}
	err := u.eachEpoch(func(e span) {
		switch {
		case passed:
		case e.end <= t:
			b.Epoch = max(b.Epoch, e.epoch)
		default:
			b, passed = Boundary{min(b.Epoch, e.epoch-1), min(t, e.start-1)}, true
		}
	})
	b.Epoch = min(b.Epoch, latest)
	return b, err
}

// closeEpoch keeps later changes from falling before a boundary that is worked out now.
func (u *Undo) closeEpoch() {
	if u.cfg.Log.OpenEpoch() != 0 {
		u.cfg.Log.EndEpoch()
	}
}

// span is an epoch, from when its first operation began to when its last one did.
type span struct {
	epoch      format.Epoch
	start, end format.Time
}

// eachEpoch visits the epochs that have records.
func (u *Undo) eachEpoch(visit func(span)) error {
	first, some := u.firstAfter(0)
	if !some {
		return nil
	}
	var open span
	err := u.records(first, func(r *record, _ int) error {
		if r.epoch != open.epoch {
			if open.end = max(open.end, r.Active); open.epoch != 0 {
				visit(open)
			}
			open = span{epoch: r.epoch, start: r.Time}
		}
		open.end = max(open.end, r.Time)
		return nil
	})
	if open.end = max(open.end, format.Time(u.active.Load())); open.epoch != 0 && err == nil {
		visit(open)
	}
	return err
}

func timeText(t format.Time) string { return t.UTC().Local().Format("2006-01-02 15:04:05.000") }
