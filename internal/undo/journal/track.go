package journal

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

// Track remembers what has been saved of a file in the open epoch, so that it is saved once.
// The zero value is valid. Its owner serialises the file's operations.
type Track struct {
	born   format.Epoch // The epoch in which the file was made, or 0 if that is not known.
	read   format.Epoch // The last epoch in which its atime was kept.
	cookie format.Cookie

	// The rest is about this epoch, and holds only for these filesets.
	epoch  format.Epoch
	sets   []fileset.ID
	imaged format.Time
	size   int64 // The file's size at first. Bytes beyond it need no saving.
	saved  Ranges
	xattrs bool // The xattrs are saved.
	tail   bool // It is noted whether the last, partial block was a hole.
}

// TrackWith returns the Track of a file whose last recorded change had this cookie.
func TrackWith(cookie format.Cookie) *Track { return &Track{cookie: cookie} }

// Cookie returns the cookie of the file's last recorded change. t may be nil.
func (t *Track) Cookie() format.Cookie {
	if t == nil {
		return 0
	}
	return t.cookie
}

// forget follows a change that has gone without an image.
func (t *Track) forget() { *t = Track{born: t.born} }

// unsaved returns the blocks that a change of these bytes would destroy, and that have no image yet.
func (t *Track) unsaved(data Range) []Range {
	end := min(data.End, t.size)
	if data.Start >= end {
		return nil
	}
	return t.saved.Missing(Range{Start: BlockStart(data.Start), End: min(blockEnd(end), t.size)})
}

// fillsTail reports whether a change grows the file for the first time from within a block.
// That overwrites no byte, but gives the last block space if it was a hole.
func (t *Track) fillsTail(data Range) bool {
	grows := data.Start >= t.size && data.End > data.Start
	return grows && !t.tail && t.size%BlockSize != 0
}
