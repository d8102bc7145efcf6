package changelog

// These functions tell from the tree what came of an operation whose outcome was not recorded.

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// outcome returns the entries of an intent: none if the operation did not happen.
func outcome(t *tree.Tree, e format.Entry) ([]format.Entry, error) {
	named, err := t.StatLink(linkOf(&e))
	exists := err == nil
	absent := tree.IsAbsent(err) || errors.Is(err, syscall.ENAMETOOLONG)
	if !exists && !absent && e.Type != format.TypeAdmin {
		return nil, err
	}
	happened := true
	switch {
	case isMoveToAnotherVolume(&e):
		happened = !t.Holds(oldLinkOf(&e), e.FID)
	case e.Type == format.TypeCreate, e.Type == format.TypeLink, e.Type == format.TypeRename:
		happened = exists && completeNaming(t, &e, &named)
	case e.Type == format.TypeUnlink:
		happened = !exists || named.FID != e.FID
		e.Stat.Valid = false
		if happened && isNameless(t, e.FID) {
			e.Flags |= format.FlagLastLink
		}
	case e.Type == format.TypeClose:
		return writerOutcome(t, e), nil
	case e.Type == format.TypeAttrib, e.Type == format.TypeWrite:
		happened = completeChange(t, &e)
	default:
		e.Flags |= format.FlagUncertain
	}
	if !happened {
		return nil, nil
	}
	return []format.Entry{e}, nil
}

func isMoveToAnotherVolume(e *format.Entry) bool {
	return e.Type == format.TypeRename && e.Flags&format.FlagMovedOut != 0 && e.Parent.IsZero()
}

// completeNaming reports whether the file that has a name now got it from the intended
// operation, and if so completes the entry.
func completeNaming(t *tree.Tree, e *format.Entry, named *tree.File) bool {
	// A new file has no FID in its intent, so only its age tells it from one that was there.
	isNewFile := e.FID.IsZero() && !olderThan(named, e.Time)
	if named.FID != e.FID && !isNewFile {
		return false
	}
	named.Describe(e)
	if e.Flags&format.FlagReplaced != 0 && isNameless(t, e.Other) {
		e.Flags |= format.FlagLastLink
	}
	return true
}

// completeChange reports whether a file's bytes or attributes may have had the intended change,
// and if so completes the entry.
func completeChange(t *tree.Tree, e *format.Entry) bool {
	f, err := t.Stat(e.FID)
	if err == nil && olderThan(&f, e.Time) {
		return false
	}
	e.Flags |= format.FlagUncertain
	if err == nil {
		f.Describe(e)
	}
	return true
}

// olderThan reports whether a file last changed before an intent. It errs towards no, as a
// wrong yes would lose an entry.
func olderThan(f *tree.File, intended format.Time) bool {
	return !changedSince(f.Changed(), intended-format.Time(recordingLag))
}

func isNameless(t *tree.Tree, fid format.FID) bool {
	f, err := t.Stat(fid)
	return err != nil || f.Nlink == 0
}

// writerOutcome returns the write and the close of a file that was open for writing. The intent
// has the file's attributes from before its unreported writes.
func writerOutcome(t *tree.Tree, closed format.Entry) []format.Entry {
	before := closed.Stat
	// A power failure discards the hints. With this one, only a renamed file costs a scan.
	t.Hints.Add(closed.FID, linkOf(&closed))
	f, places, err := t.Locate(context.Background(), closed.FID, tree.OneName)
	keptName := slices.ContainsFunc(places, func(p tree.Place) bool { return p.Path == closed.Path })
	if err == nil && !keptName {
		closed.Path = places[0].Path
		closed.Parent = places[0].Parent()
	}
	if f.FID == closed.FID {
		f.Describe(&closed)
	}
	if isNameless(t, closed.FID) {
		closed.Flags |= format.FlagUnlinked
	}
	closed.Time = format.Now()

	write := closed
	write.Type = format.TypeWrite
	looksUnchanged := before.Size == closed.Stat.Size && before.Mtime == closed.Stat.Mtime
	if !before.Valid || looksUnchanged {
		write.Flags |= format.FlagUncertain
	}
	closed.Changed = 0
	closed.Flags |= format.FlagFinished
	return []format.Entry{write, closed}
}
