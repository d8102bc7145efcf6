package watch

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// maxQueued bounds the inbox, and likewise a round's look ahead.
	maxQueued = 64 << 10
	// readSize also bounds the pidfds that one read opens.
	readSize = 32 << 10

	// While events come closer together than busyInterval, the pause between reads
	// grows from minPause to maxPause. The kernel's queue outlasts that easily.
	busyInterval = time.Millisecond
	minPause     = 100 * time.Microsecond
	maxPause     = 10 * time.Millisecond
	// Where events come in halves, merging costs detail.
	maxPauseForHalves = time.Millisecond
)

var errOverflow = errors.New("events came faster than they could be recorded")

// batch is the events between two moments at which the kernel's queue was empty.
type batch struct {
	events    []*event
	processes map[int32]*process.Ref
	through   format.Time // it has every event before this
	lost      error       // if set, it has none at all
}

// inbox empties the kernel's queue even while recording is held up. The sooner
// that is done, the less is merged.
type inbox struct {
	fd      int
	tree    *tree.Tree
	self    int32
	detail  detail
	arrived chan struct{}
	bell    int // an eventfd that ends the reading
	reading sync.WaitGroup

	mu  sync.Mutex
	buf []byte
	// window counts the times that the kernel's queue was found empty. The last was
	// after the uptime emptyAt.
	window  uint64
	emptyAt time.Duration
	batch
}

func newInbox(g *Group, t *tree.Tree) (*inbox, error) {
	bell, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make an eventfd: %w", err)
	}
	return &inbox{
		fd: g.fd, tree: t, self: int32(os.Getpid()), detail: g.detail, bell: bell,
		arrived: make(chan struct{}, 1), buf: make([]byte, readSize),
	}, nil
}

func (in *inbox) start() { in.reading.Go(in.run) }

// stop ends the reading in the background. take still works.
func (in *inbox) stop() {
	_, _ = unix.Write(in.bell, native.AppendUint64(nil, 1)) // It cannot be full.
	in.reading.Wait()
	unix.Close(in.bell)
}

// run reads until the bell rings. It does without the runtime's poller, which the
// kernel would wake for each event even during a pause.
func (in *inbox) run() {
	fds := []unix.PollFd{{Fd: int32(in.bell), Events: unix.POLLIN}, {Fd: int32(in.fd), Events: unix.POLLIN}}
	timeout, longest := -1, maxPause
	if !in.detail.pidfds {
		timeout = int(heartbeat.Milliseconds())
	}
	if in.detail.halves {
		longest = maxPauseForHalves
	}
	for pause := time.Duration(0); fds[0].Revents == 0; {
		began := time.Now()
		if pause > 0 {
			limit := unix.NsecToTimespec(int64(pause))
			_, _ = unix.Ppoll(fds[:1], &limit, nil) // An interruption only shortens it.
		}
		if _, err := unix.Poll(fds, timeout); err != nil {
			continue
		}
		waited := time.Since(began)
		in.mu.Lock()
		count := in.fill()
		waiting := len(in.events) > 0 || in.lost != nil
		in.mu.Unlock()
		if waiting {
			in.announce()
		}
		switch {
		case waited < time.Duration(count)*busyInterval:
			pause = min(max(4*pause, minPause), longest)
		case pause == longest: // One lull does not end a flood.
			pause /= 4
		default:
			pause = 0
		}
	}
}

func (in *inbox) announce() {
	select {
	case in.arrived <- struct{}{}:
	default:
	}
}

// take returns all events so far. The batch's processes must be released.
func (in *inbox) take() batch {
	in.mu.Lock()
	defer in.mu.Unlock()
	now := format.Now()
	in.fill()
	b := in.batch
	b.through, in.batch = now, batch{}
	return b
}

// peek returns all events so far, or why they are lost, and keeps them for take.
func (in *inbox) peek() ([]*event, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.fill()
	if len(in.events) > 0 {
		in.announce()
	}
	return slices.Clip(in.events), in.lost
}

// fill reads until the kernel's queue is empty, and returns the number of events.
func (in *inbox) fill() (count int) {
	began := process.Uptime()
	defer func() {
		in.window++
		if in.lost == nil {
			in.emptyAt = began
		}
	}()
	for count <= maxQueued {
		n, err := unix.Read(in.fd, in.buf)
		switch err {
		case nil:
		case unix.EINTR:
			continue
		case unix.EAGAIN:
			return count
		default:
			in.lose(fmt.Errorf("events could not be read: %w", err))
			return count
		}
		for b := in.buf[:n]; len(b) > 0; count++ {
			var d decoded
			d, b = decode(in.tree, b)
			in.add(&d)
		}
		if n <= len(in.buf)-maxEventSize { // Another would have fitted.
			return count
		}
	}
	in.lose(errOverflow)
	return count
}

func (in *inbox) add(d *decoded) {
	switch {
	case in.lost != nil:
	case d.has(unix.FAN_Q_OVERFLOW), len(in.events) >= maxQueued:
		in.lose(errOverflow)
	case !d.matters(in.isOwn(d), in.detail.halves):
	case d.fid.IsZero() && (!in.detail.halves || !d.has(unmerge.NameEvents)):
		in.lose(errors.New("the kernel could not name a file"))
	default:
		e := d.event
		e.process, e.window = in.adopt(d), in.window
		in.events = append(in.events, &e)
	}
	if d.pidfd >= 0 {
		unix.Close(d.pidfd)
	}
}

// isOwn reports whether the server has caused an event, and it can be ignored for that.
func (in *inbox) isOwn(d *decoded) bool {
	if !in.detail.halves {
		return d.pid == in.self
	}
	// A change to a name is always kept: a thread of ours may have the id of one that has ended.
	return !d.has(unmerge.NameEvents) && d.pid > 0 && in.processes[d.pid] == nil && unix.Tgkill(int(in.self), int(d.pid), 0) == nil
}

// adopt returns the event's process, and takes its pidfd if that is the first.
func (in *inbox) adopt(d *decoded) *process.Ref {
	if in.detail.pidfds && d.pidfd < 0 {
		return nil
	}
	p := in.processes[d.pid]
	if p != nil {
		return p
	}
	if d.pidfd < 0 {
		p = process.RefByAge(uint32(d.pid), in.emptyAt)
	} else {
		p = process.RefByPidfd(uint32(d.pid), d.pidfd)
	}
	if p == nil {
		return nil
	}
	if in.processes == nil {
		in.processes = map[int32]*process.Ref{}
	}
	in.processes[d.pid] = p
	d.pidfd = -1
	return p
}

// lose drops everything, since a path is right only if every event around it is known.
func (in *inbox) lose(reason error) { in.events, in.lost = nil, reason }
