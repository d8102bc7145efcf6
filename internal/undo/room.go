package undo

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/undo/journal"
)

// A file system refuses for lack of space below this share of it, or this amount.
const (
	fullShare = 20
	fullBytes = 16 << 20
)

// Need is what is known of an operation that has found no room.
type Need struct {
	Bytes int64
	// Owner is whose quota it counts against, or format.NoID.
	Owner uint32
}

// MakeRoom drops the oldest undo if that can help an operation which has failed with ENOSPC or
// EDQUOT. before is the journal's count of drops from before the operation. MakeRoom reports
// whether the operation is worth trying again, and whether there is more to drop. The caller
// holds no lock of an operation.
func (u *Undo) MakeRoom(cause error, need Need, before journal.Drops) (again, more bool) {
	segments := u.journal.Segments
	if !segments.MayHaveRoom(before) {
		return false, false
	}
	u.journal.Retention.Lock()
	defer u.journal.Retention.Unlock()

	switch {
	case segments.Drops() != before:
		// Room has been made meanwhile.
		again = true
	case errors.Is(cause, journal.ErrSaving):
		again = u.dropForRoom()
	case errors.Is(cause, syscall.EDQUOT):
		again = u.dropForQuota(need.Owner)
		return again, again
	default:
		again = droppingWouldHelp(u.journal, need.Bytes) && u.dropForRoom()
	}
	return again, segments.HoldAnything()
}

func (u *Undo) dropForRoom() bool {
	dropped, err := u.trimmer.dropOldest("the disk was full")
	if err != nil {
		slog.Error("cannot drop old undo", "error", err)
	}
	return dropped && err == nil
}

// dropForQuota deletes only that user's files, as nobody else's undo counts against the quota.
func (u *Undo) dropForQuota(owner uint32) bool {
	deleted := u.journal.Segments.DeleteParkedOf(owner)
	if deleted {
		u.journal.Store.Notify(
			fmt.Sprintf("the oldest deleted files of uid %d were dropped from undo because that user was over quota", owner))
	}
	return deleted
}

// droppingWouldHelp is false for the ENOSPC that anyone can get from a disk with room, by
// asking for too much or for too large an xattr.
func droppingWouldHelp(j *journal.Journal, bytes int64) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(j.Tree.FD(), &fs) != nil {
		return false
	}
	var held int64
	j.Segments.Look(func(segments journal.SegmentList) {
		for _, s := range segments {
			// Filesets that overlap count the same bytes.
			held += slices.Max(append(slices.Collect(maps.Values(s.Bytes)), 0))
		}
	})
	free := int64(fs.Bavail) * fs.Frsize
	slack := max(int64(fs.Blocks/fullShare)*fs.Frsize, fullBytes)
	lacksRoom := free < bytes+slack
	wouldFit := bytes < free+held+slack
	fewInodes := fs.Ffree < fs.Files/fullShare/10
	return (lacksRoom && wouldFit) || fewInodes
}
