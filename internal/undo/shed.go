package undo

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// A file system refuses for lack of space below this share of it, or this amount.
const (
	fullShare = 20
	fullBytes = 16 << 20
)

// saveRetry is the time between two attempts to store a state that has found no room.
const saveRetry = time.Second

// errSaving marks a failure to save undo, after which the partial copy is gone again.
var errSaving = errors.New("save undo")

// Need is what is known of an operation that has found no room.
type Need struct {
	Bytes int64
	Owner uint32 // whose quota it counts against, or NoID
}

// Drops goes up by one when a drop of undo begins, and again when its space is free.
type Drops uint64

func (d Drops) underWay() bool { return d%2 == 1 }

// Drops returns what Shed needs to know from before an operation.
func (u *Undo) Drops() Drops { return Drops(u.drops.Load()) }

// Shed drops the oldest undo if that can help an operation which has failed with ENOSPC
// or EDQUOT. It reports whether that is worth trying again, and whether there is more to
// drop. No lock may be held.
func (u *Undo) Shed(cause error, need Need, before Drops) (again, more bool) {
	if len(*u.listed.Load()) == 0 && u.Drops() == before && !before.underWay() {
		return false, false
	}
	u.rolling.Lock()
	defer u.rolling.Unlock()
	switch {
	case u.Drops() != before: // Room has been made meanwhile.
		again = true
	case errors.Is(cause, errSaving):
		again = u.shedOldest()
	case errors.Is(cause, syscall.EDQUOT):
		again = u.shedOwn(need.Owner)
		return again, again
	default:
		again = u.wouldHelp(need.Bytes) && u.shedOldest()
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return again, u.holdsAnything()
}

func (u *Undo) shedOldest() bool {
	dropped, err := u.dropOldest("the disk was full")
	if err != nil {
		slog.Error("cannot drop old undo", "error", err)
	}
	return dropped && err == nil
}

// saveOrDefer is save for a change that a full disk must not hold up, such as giving up undo
// so that a file can be deleted. It takes effect even if it cannot be stored yet, which
// btrfs can refuse however much room the definitions own. It needs mu.
func (u *Undo) saveOrDefer() error {
	err := u.save()
	if err != nil && !llog.IsFull(err) {
		return err
	}
	if err := u.cfg.Log.SetUnsaved(err != nil); err != nil {
		return err
	}
	u.publish()
	return nil
}

// saveDeferred tries again to store what saveOrDefer could not.
func (u *Undo) saveDeferred() error {
	if !u.cfg.Log.Unsaved() {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.saveOrDefer()
}

// wouldHelp is false for the ENOSPC that anyone can get from a disk with room, by asking
// for too much or for too large an xattr.
func (u *Undo) wouldHelp(bytes int64) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(u.cfg.Tree.FD(), &fs) != nil {
		return false
	}
	free, slack := int64(fs.Bavail)*fs.Frsize, max(int64(fs.Blocks/fullShare)*fs.Frsize, fullBytes)
	var held int64
	u.mu.Lock()
	for _, s := range u.Segments {
		held += slices.Max(append(slices.Collect(maps.Values(s.Bytes)), 0))
	}
	u.mu.Unlock()
	return (free < bytes+slack && bytes < free+held+slack) || fs.Ffree < fs.Files/fullShare/10
}

// shedOwn deletes one user's parked files from the oldest segment that has any. Nobody
// else's undo counts against that quota.
func (u *Undo) shedOwn(owner uint32) (deleted bool) {
	for _, id := range slices.Backward(*u.listed.Load()) {
		_ = eachName(u.dirFD(), id.name(), func(dir int, name string) error { // The next segment may do.
			var st unix.Stat_t
			if name != dataName && unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && st.Uid == owner && st.Blocks > 0 && unix.Unlinkat(dir, name, 0) == nil {
				deleted = true
				u.charge(id, -st.Blocks*512)
			}
			return nil
		})
		if deleted {
			u.cfg.Store.Notify(fmt.Sprintf("the oldest deleted files of uid %d were dropped from undo because that user was over quota", owner))
			break
		}
	}
	return deleted
}

// Grown accounts for what was written to a file after it was parked.
func (u *Undo) Grown(fid format.FID, bytes int64) {
	u.charge(u.parkedIn(fid), bytes)
	u.stir()
}

// charge changes a segment's account with each fileset that needs it.
func (u *Undo) charge(id segmentID, bytes int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, s := range u.Segments {
		for set, had := range s.Bytes {
			if s.ID == id && had+bytes > 0 {
				s.Bytes[set] += bytes
			}
		}
	}
}
