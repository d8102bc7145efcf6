package undo

import (
	"fmt"
	"log/slog"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// Recover follows the log's recovery. It notes when changes may have gone unseen,
// mends what a crash interrupted, and finishes a rollback.
func (u *Undo) Recover() error {
	if u.dir == nil {
		return nil
	}
	past := u.cfg.Log.Past()
	var err error
	var lastRecord format.Time
	if past.Stopped == 0 && !past.Broken {
		lastRecord, err = u.replayTail()
	}
	if err != nil {
		return err
	}
	u.mu.Lock()
	u.recoverJournal(past)
	var all []fileset.ID
	for _, c := range u.Covers {
		all, lastRecord = append(all, c.Set), max(lastRecord, c.Horizon.Time)
	}
	switch {
	case past.Broken:
		u.Rolling, err = nil, u.forfeit(all, "the log was repaired, or the volume copied")
	case past.LostCache && u.Unsynced && !past.Synced:
		if u.Rolling != nil {
			u.cfg.Store.Notify("a rollback was left unfinished because " + past.Cause)
		}
		u.Rolling, err = nil, u.forfeit(all, past.Cause+" while files were changing")
	case len(u.Covers) == 0:
	case past.Stopped != 0:
		// Operations go on between the order to stop and the end.
		from := past.Stopped - tree.ClockSlack
		u.Windows = append(u.Windows, window{From: from, Explains: from - 2*pause, Grace: max(past.Stopped, u.Closed), Why: "while the server was stopped"})
	case !past.Covered:
		u.Windows = append(u.Windows, window{From: lastRecord, Explains: lastRecord - 2*pause, Grace: lastRecord + 2*pause, Why: "while the server was down"})
	}
	if err == nil {
		err = u.saveOrDefer()
	}
	rolling := u.Rolling
	u.mu.Unlock()
	if err == nil {
		err = u.removeUnlisted()
	}
	if err == nil {
		err = u.recoverBatch(past)
	}
	if err != nil || rolling == nil {
		return err
	}
	if err := u.resume(rolling); err != nil {
		u.cfg.Store.Notify(fmt.Sprintf("the rollback that was interrupted could not be finished: %v", err))
	} else {
		u.cfg.Store.Notify(fmt.Sprintf("the rollback to epoch %d was interrupted, and is now finished; one to epoch %d undoes it", rolling.To.Epoch, rolling.Before))
	}
	return nil
}

// recoverJournal notes what the followers may have missed. It needs mu.
func (u *Undo) recoverJournal(past changelog.Past) {
	switch {
	case len(u.Followers) == 0:
	case past.LostCache || past.Broken: // They may have been sent what the disk then lost.
		u.openGap(math.MinInt64)
	case past.Stopped != 0:
		u.openGap(past.Stopped - tree.ClockSlack)
	case !past.Covered:
		var last Position
		for _, f := range u.Followers {
			if f.Confirmed.Epoch > last.Epoch {
				last = f.Confirmed
			}
		}
		_ = u.records(last.Cookie, func(r *record, _ int) error { // An earlier time does as well.
			last.Time = max(last.Time, r.Time)
			return nil
		})
		u.openGap(last.Time - tree.ClockSlack)
	}
}

// Exposed notes that files could be changed around the mount from a time until now.
func (u *Undo) Exposed(from format.Time, why string) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.Active() {
		return nil
	}
	from -= tree.ClockSlack
	if u.openGap(from); len(u.Covers) > 0 {
		now := format.Now()
		u.Windows = append(u.Windows, window{From: from, To: now, Explains: from, Grace: now, Why: why})
	}
	return u.save()
}

// closeWindow notes that changes are seen again.
func (u *Undo) closeWindow() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !slices.ContainsFunc(u.Windows, func(w window) bool { return w.To == 0 }) && len(u.Gaps) == 0 {
		return
	}
	end := u.boundary()
	now := end.Time
	u.closeGaps(end)
	for i := range u.Windows {
		if u.Windows[i].To == 0 {
			u.Windows[i].To = now
		}
	}
	if err := u.save(); err != nil { // The next change to the state stores it too.
		slog.Error("cannot store undo's state", "error", err)
	}
	AwaitFileClock(now)
}

// records visits the records from a cookie on.
func (u *Undo) records(from llog.Address, visit func(r *record, size int) error) error {
	return readRecords(u.cfg.Log.ImagesFrom(from), u.cfg.Log.Catalog().End(), visit)
}

func readRecords(reader *changelog.ImageReader, end llog.Address, visit func(r *record, size int) error) error {
	return reader.ReadTo(end, func(epoch format.Epoch, b []byte) error {
		r, err := decodeRecord(epoch, b)
		if err != nil {
			return err
		}
		return visit(r, len(b))
	})
}

// replayTail counts the last segment again, and puts back files that were parked for
// an operation which then did not happen. It returns the time of the last record.
func (u *Undo) replayTail() (last format.Time, err error) {
	if len(u.Segments) == 0 {
		return 0, nil
	}
	final := u.Segments[len(u.Segments)-1]
	final.Bytes, final.Records = map[fileset.ID]int64{}, 0
	parking := map[tree.Link]*record{} // by the names whose last record parks
	previous := u.Segments[max(len(u.Segments)-2, 0)]
	err = u.records(previous.First, func(r *record, size int) error {
		if last = max(last, r.Time); r.Segment == final.ID {
			final.account(r, size)
		} else if r.Segment == previous.ID && r.epoch > previous.End.Epoch { // It was under way as that ended.
			previous.account(r, size)
		}
		for _, n := range r.names {
			if delete(parking, n.link()); n.Flags&parks != 0 {
				parking[n.link()] = r
			}
		}
		return nil
	})
	for link, r := range parking {
		victim := r.names[len(r.names)-1]
		path := parkedPath(r.Segment, victim.Before)
		var st unix.Stat_t
		switch t := u.cfg.Tree; {
		case err != nil || unix.Fstatat(u.dirFD(), path, &st, unix.AT_SYMLINK_NOFOLLOW) != nil:
		case st.Mode&unix.S_IFMT != unix.S_IFDIR:
			if st.Nlink > 1 {
				err = unix.Unlinkat(u.dirFD(), path, 0)
			}
		case len(r.names) == 2 && t.Holds(r.names[0].link(), r.names[0].Before):
			// It made way for a directory that never came. If it cannot go back, a rollback can.
			_ = t.With(link.Parent, func(dir int) error { return unix.Renameat2(u.dirFD(), path, dir, link.Name, unix.RENAME_NOREPLACE) })
		}
	}
	return last, err
}
