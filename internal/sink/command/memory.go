package command

import (
	"slices"
	"sync"

	"github.com/llfeed/llfeed/format"
)

// memory is what the runner needs to judge entries that are still to come. It is
// kept from one start to the next, or each drain would feed the following one.
type memory struct {
	Feed string `json:"feed"` // its UUID
	// GapStart is that of the latest gap; nil if there was none.
	GapStart *format.Time `json:"gap_start,omitempty"`
	Runs     []*run       `json:"runs"`               // oldest first
	Arrivals []*arrival   `json:"arrivals,omitempty"` // likewise

	listedThrough  format.Seq // the latest Last of an arrival
	coveredThrough format.Seq // the same as of the last crashCopy

	// mu guards the runs, the arrivals and their two numbers while workers run. Only the
	// runner's goroutine uses Feed and GapStart.
	mu    sync.Mutex
	byFID map[format.FID][]*run
	byPID map[uint32][]*run
}

func (m *memory) reset(feedUUID string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.Feed = feedUUID
	m.GapStart = nil
	m.Runs = nil
	m.Arrivals = nil
	m.listedThrough = 0
	m.coveredThrough = 0
	m.index()
}

func (m *memory) index() {
	m.byFID = map[format.FID][]*run{}
	m.byPID = map[uint32][]*run{}
	for _, r := range m.Runs {
		m.byFID[r.FID] = append(m.byFID[r.FID], r)
		m.byPID[r.PID] = append(m.byPID[r.PID], r)
	}
}

func (m *memory) beginRun(fid format.FID, file *target) *run {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := &run{FID: fid, Began: format.Now(), Last: unended, Before: fileStateOf(file.Mode, &file.Stat)}
	m.Runs = append(m.Runs, r)
	m.byFID[fid] = append(m.byFID[fid], r)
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
		m.Runs[0] = nil
		m.Runs = m.Runs[1:]
		unindex(m.byFID, r.FID, r)
		unindex(m.byPID, r.PID, r)
	}
}

func unindex[K comparable](index map[K][]*run, key K, r *run) {
	index[key] = slices.DeleteFunc(index[key], func(other *run) bool { return other == r })
	if len(index[key]) == 0 {
		delete(index, key)
	}
}

// isEcho reports whether an entry is the doing of a command: on its own file, or by its own
// process, which reads other files such as its script.
func (m *memory) isEcho(e *format.Entry) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	echoed := func(r *run) bool { return r.echoedBy(e) }
	if !e.FID.IsZero() && slices.ContainsFunc(m.byFID[e.FID], echoed) {
		return true
	}
	return e.Caller.PID != 0 && slices.ContainsFunc(m.byPID[e.Caller.PID], echoed)
}
