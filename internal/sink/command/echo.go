package command

// What a command does to its file comes back in the feed. The caller in an entry
// cannot identify that: it may be unknown, a grandchild that has exited, or a daemon
// that the command asked. So an entry is an echo if it is about the file, was made
// while the command ran, and changes nothing.

import (
	"math"
	"slices"
	"sync"

	"github.com/llfeed/llfeed/format"
)

const unended = format.Seq(math.MaxUint64)

// run is one execution of the command.
type run struct {
	FID   format.FID  `json:"fid"`
	PID   uint32      `json:"pid"`
	Began format.Time `json:"began"`
	// Last is the feed's last entry when the command had ended.
	Last   format.Seq `json:"last"`
	Before looks      `json:"before"`
}

// looks are the attributes whose change is a real one.
type looks struct {
	Size  uint64          `json:"size"`
	Mtime format.FileTime `json:"mtime"`
	Mode  uint32          `json:"mode"`
	Owner uint32          `json:"owner"`
	Group uint32          `json:"group"`
}

func looksOf(mode uint32, s *format.Stat) looks {
	return looks{s.Size, s.Mtime, mode, s.Owner, s.Group}
}

// echoedBy reports whether an entry falls within the run, and changes nothing.
func (r *run) echoedBy(e *format.Entry) bool {
	if e.Time < r.Began || e.Seq > r.Last {
		return false
	}
	switch now := looksOf(e.Mode, &e.Stat); {
	case e.Result != 0, e.Type == format.TypeOpen, e.Type == format.TypeRead:
		return true
	case e.Type == format.TypeClose && e.Flags&format.FlagFinished == 0:
		return true
	case e.FID != r.FID:
		return false
	case e.Type == format.TypeClose: // A watch, which gives no open flags, says finished of any file that was open for writing.
		return e.OpenFlags == 0 && now.Size == r.Before.Size && now.Mtime == r.Before.Mtime
	default:
		return e.Type == format.TypeAttrib && now == r.Before
	}
}

// memory is what the runner needs to judge entries that are still to come. It is
// kept from one start to the next, or each drain would feed the following one.
type memory struct {
	Feed string `json:"feed"` // its UUID
	// GapStart is that of the latest gap; nil if there was none.
	GapStart *format.Time `json:"gap_start,omitempty"`
	Runs     []*run       `json:"runs"`               // oldest first
	Arrivals []*arrival   `json:"arrivals,omitempty"` // likewise

	listedThrough, coveredThrough format.Seq // the latest Last of an arrival, and of a stand-in

	mu    sync.Mutex
	byFID map[format.FID][]*run
	byPID map[uint32][]*run
}

func (m *memory) reset(feedUUID string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.Feed, m.GapStart, m.Runs = feedUUID, nil, nil
	m.Arrivals, m.listedThrough, m.coveredThrough = nil, 0, 0
	m.index()
}

func (m *memory) index() {
	m.byFID, m.byPID = map[format.FID][]*run{}, map[uint32][]*run{}
	for _, r := range m.Runs {
		m.byFID[r.FID], m.byPID[r.PID] = append(m.byFID[r.FID], r), append(m.byPID[r.PID], r)
	}
}

func (m *memory) beginRun(fid format.FID, file *target) *run {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := &run{FID: fid, Began: format.Now(), Last: unended, Before: looksOf(file.Mode, &file.Stat)}
	m.Runs, m.byFID[fid] = append(m.Runs, r), append(m.byFID[fid], r)
	return r
}

func (m *memory) started(r *run, pid int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r.PID = uint32(pid)
	m.byPID[r.PID] = append(m.byPID[r.PID], r)
}

func (m *memory) endRun(r *run, last format.Seq) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r.Last = last
}

// closeRuns ends the runs whose end the server was not there to tell. None may be under way.
func (m *memory) closeRuns(last format.Seq) {
	for _, r := range m.Runs {
		r.Last = min(r.Last, last)
	}
}

// forget drops the oldest runs, as far as they have no echoes after an entry, and
// the arrivals that no later rename can concern.
func (m *memory) forget(through format.Seq) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.Arrivals = slices.DeleteFunc(m.Arrivals, func(a *arrival) bool { return a.Last <= through })
	for len(m.Runs) > 0 && m.Runs[0].Last <= through {
		r := m.Runs[0]
		m.Runs[0], m.Runs = nil, m.Runs[1:]
		unindex(m.byFID, r.FID, r)
		unindex(m.byPID, r.PID, r)
	}
}

func unindex[K comparable](index map[K][]*run, key K, r *run) {
	if index[key] = slices.DeleteFunc(index[key], func(other *run) bool { return other == r }); len(index[key]) == 0 {
		delete(index, key)
	}
}

// isEcho also knows the command's own process reading other files, such as its script.
func (m *memory) isEcho(e *format.Entry) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	echoed := func(r *run) bool { return r.echoedBy(e) }
	return !e.FID.IsZero() && slices.ContainsFunc(m.byFID[e.FID], echoed) ||
		e.Caller.PID != 0 && slices.ContainsFunc(m.byPID[e.Caller.PID], echoed)
}
