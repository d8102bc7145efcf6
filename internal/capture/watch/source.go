package watch

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// readSize also bounds the pidfds that one read opens.
	readSize = 32 << 10

	// While events come closer together than busyInterval, the pause between reads
	// grows from minPause to maxPause. The kernel's queue outlasts that easily.
	busyInterval = time.Millisecond
	minPause     = 100 * time.Microsecond
	maxPause     = 10 * time.Millisecond
	// Without FAN_RENAME, the merging that a pause allows costs detail.
	maxPauseWithoutRename = time.Millisecond

	// idleInterval is how often an idle queue is seen to be empty, if events have no pidfds.
	// That is all that tells how early an event can have been, and so whether the process
	// that has its pid now is old enough to have caused it.
	idleInterval = 20 * time.Millisecond
)

// source is the reconcile.Queue of a group. It empties the kernel's queue in the background,
// even while recording is held up. The sooner that is done, the less is merged.
type source struct {
	group   fanotify.Group
	detail  detail
	arrived chan struct{} // has a value when there may be events to take
	stopFD  int           // an eventfd that ends the background reading
	reading sync.WaitGroup

	mu      sync.Mutex // guards the reading of the group, and what follows
	buf     []byte
	pending pending
}

func newSource(g *Group, t *tree.Tree) (*source, error) {
	stopFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make an eventfd: %w", err)
	}
	return &source{
		group:   g.fanotify,
		detail:  g.detail,
		arrived: make(chan struct{}, 1),
		stopFD:  stopFD,
		buf:     make([]byte, readSize),
		pending: newPending(t, g.detail),
	}, nil
}

func (s *source) start() { s.reading.Go(s.run) }

// stop ends the reading in the background. Take still works.
func (s *source) stop() {
	_, _ = unix.Write(s.stopFD, binary.NativeEndian.AppendUint64(nil, 1)) // It cannot be full.
	s.reading.Wait()
	unix.Close(s.stopFD)
}

// run reads until stop. It does without the runtime's poller, which the kernel would wake
// for each event even during a pause.
func (s *source) run() {
	fds := []unix.PollFd{{Fd: int32(s.stopFD), Events: unix.POLLIN}, {Fd: int32(s.group), Events: unix.POLLIN}}
	timeout := -1
	if !s.detail.pidfds {
		timeout = int(idleInterval.Milliseconds())
	}
	var pause time.Duration
	for fds[0].Revents == 0 {
		began := time.Now()
		if pause > 0 {
			limit := unix.NsecToTimespec(int64(pause))
			_, _ = unix.Ppoll(fds[:1], &limit, nil) // An interruption only shortens it.
		}
		if _, err := unix.Poll(fds, timeout); err != nil {
			continue
		}
		waited := time.Since(began)
		count := s.readAndAnnounce()
		pause = s.nextPause(pause, waited < time.Duration(count)*busyInterval)
	}
}

// nextPause returns how long to let events gather, which makes for fewer and larger rounds.
func (s *source) nextPause(last time.Duration, busy bool) time.Duration {
	longest := maxPause
	if s.detail.withoutRename {
		longest = maxPauseWithoutRename
	}
	switch {
	case busy:
		return min(max(4*last, minPause), longest)
	case last == longest: // One quiet interval does not mean that the load is over.
		return last / 4
	}
	return 0
}

func (s *source) readAndAnnounce() (count int) {
	s.mu.Lock()
	count = s.readAll()
	waiting := len(s.pending.events) > 0 || s.pending.lost != nil
	s.mu.Unlock()
	if waiting {
		s.announce()
	}
	return count
}

// announce makes the Watcher flush soon.
func (s *source) announce() {
	select {
	case s.arrived <- struct{}{}:
	default:
	}
}

func (s *source) Take() reconcile.Batch {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := format.Now()
	s.readAll()
	return s.pending.take(now)
}

func (s *source) Peek() ([]*reconcile.Event, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readAll()
	if len(s.pending.events) > 0 {
		s.announce()
	}
	return slices.Clip(s.pending.events), s.pending.lost
}

func (s *source) Wait(pause time.Duration) { time.Sleep(pause) }

// readAll reads until the kernel's queue is empty, and returns the number of events.
func (s *source) readAll() (count int) {
	defer s.pending.endWindow(process.Uptime())
	for count <= reconcile.MaxQueued {
		encoded, emptied, err := s.group.Read(s.buf)
		if err == nil {
			var added int
			added, err = s.pending.addAll(encoded)
			count += added
		}
		if err != nil {
			s.pending.lose(fmt.Errorf("events could not be read: %w", err))
			return count
		}
		if emptied {
			return count
		}
	}
	s.pending.lose(reconcile.ErrOverflow)
	return count
}
