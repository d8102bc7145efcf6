package restore

import (
	"bytes"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

const compareChunk = 256 << 10

// work is how a file differs from its image.
type work struct {
	file    tree.File
	content bool
	changed format.Changed
	// xattrs are those that the file is to end with.
	xattrs tree.Xattrs
}

// workOn compares an open file with what a repair would make of it.
func workOn(j *journal.Journal, job repair, fd int) (work, error) {
	file, err := j.Tree.StatAt(fd, "")
	if err != nil {
		return work{}, err
	}
	old := job.file
	w := work{file: file, changed: changedAttributes(journal.AttributesOf(&file.Stat_t), old.Attrs)}
	if job.timesOnly {
		w.changed &= format.ChangedAtime | format.ChangedMtime
		return w, nil
	}

	w.content = w.changed&format.ChangedSize != 0 || (old.Attrs.Kind() == unix.S_IFREG && len(old.Pieces) > 0)
	if w.content && w.changed&(format.ChangedSize|format.ChangedMtime) == 0 {
		// It may have been rolled back already.
		if w.content, err = dataDiffers(j, old); err != nil {
			return w, err
		}
	}

	if old.OldXattrs == nil {
		return w, nil
	}
	if w.xattrs, err = j.Dir.ReadXattrs(old.OldXattrs); err != nil {
		return w, err
	}
	have, err := tree.ReadXattrs(fd)
	if !w.xattrs.Matches(have) {
		w.changed |= format.ChangedXattr
	}
	return w, err
}

func changedAttributes(now, then journal.Attributes) format.Changed {
	var changed format.Changed
	note := func(what format.Changed, differs bool) {
		if differs {
			changed |= what
		}
	}
	note(format.ChangedAtime, now.Atime != then.Atime)
	note(format.ChangedMtime, now.Mtime != then.Mtime)
	note(format.ChangedMode, now.Mode != then.Mode)
	note(format.ChangedOwner, now.Owner != then.Owner)
	note(format.ChangedGroup, now.Group != then.Group)
	note(format.ChangedSize, then.Kind() == unix.S_IFREG && now.Size != then.Size)
	return changed
}

// dataDiffers reports whether putting its pieces back would change a file of the right size.
func dataDiffers(j *journal.Journal, f *snapshot.FileHistory) (bool, error) {
	file, err := j.Tree.OpenFile(f.FID, unix.O_RDONLY|unix.O_NOATIME)
	if err != nil {
		return false, err
	}
	defer file.Close()
	for _, piece := range f.Pieces {
		if differs, err := pieceDiffers(j.Dir, file, piece); differs || err != nil {
			return differs, err
		}
	}
	return false, nil
}

func pieceDiffers(dir *journal.Dir, file *os.File, p journal.Piece) (bool, error) {
	written, err := tree.Written(int(file.Fd()), p.Offset, p.Offset+p.Length)
	if err != nil || p.Saved == journal.Hole {
		return written > 0, err
	}
	data, err := dir.OpenData(p.Segment)
	if err != nil {
		return false, err
	}
	defer data.Close()
	saved, err := tree.Written(int(data.Fd()), p.Saved, p.Saved+p.Length)
	if err != nil || saved != written {
		return true, err
	}

	now := make([]byte, min(p.Length, compareChunk))
	then := make([]byte, len(now))
	for done := int64(0); done < p.Length; done += compareChunk {
		n := min(p.Length-done, compareChunk)
		if _, err := data.ReadAt(then[:n], p.Saved+done); err != nil {
			return false, err
		}
		// A writer may cut the file short during a dry run, which is a difference and no error.
		got, _ := file.ReadAt(now[:n], p.Offset+done)
		if !bytes.Equal(now[:got], then[:n]) {
			return true, nil
		}
	}
	return false, nil
}
