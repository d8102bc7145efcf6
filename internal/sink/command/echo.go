package command

// What a command does to its file comes back in the feed. The caller in an entry
// cannot identify that: it may be unknown, a grandchild that has exited, or a daemon
// that the command asked. So an entry is an echo if it is about the file, was made
// while the command ran, and changes nothing.

import (
	"math"

	"github.com/llfeed/llfeed/format"
)

// unended is the Last of a run whose end is not known yet.
const unended = format.Seq(math.MaxUint64)

// run is one execution of the command.
type run struct {
	FID   format.FID  `json:"fid"`
	PID   uint32      `json:"pid"`
	Began format.Time `json:"began"`
	// Last is the feed's last entry when the command had ended.
	Last   format.Seq `json:"last"`
	Before fileState  `json:"before"`
}

// fileState has the attributes whose change is a real one.
type fileState struct {
	Size  uint64          `json:"size"`
	Mtime format.FileTime `json:"mtime"`
	Mode  uint32          `json:"mode"`
	Owner uint32          `json:"owner"`
	Group uint32          `json:"group"`
}

func fileStateOf(mode uint32, s *format.Stat) fileState {
	return fileState{Size: s.Size, Mtime: s.Mtime, Mode: mode, Owner: s.Owner, Group: s.Group}
}

// echoedBy reports whether an entry falls within the run, and changes nothing.
func (r *run) echoedBy(e *format.Entry) bool {
	if e.Time < r.Began || e.Seq > r.Last {
		return false
	}
	switch now := fileStateOf(e.Mode, &e.Stat); {
	case e.Result != 0, e.Type == format.TypeOpen, e.Type == format.TypeRead:
		return true
	case e.Type == format.TypeClose && e.Flags&format.FlagFinished == 0:
		return true
	case e.FID != r.FID:
		return false
	case e.Type == format.TypeClose:
		// A watch, which gives no open flags, says finished of any file that was open for writing.
		return e.OpenFlags == 0 && now.Size == r.Before.Size && now.Mtime == r.Before.Mtime
	default:
		return e.Type == format.TypeAttrib && now == r.Before
	}
}
