package watch

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// byteHandles takes a handle's only byte for an inode number, and 0 for another subvolume.
type byteHandles struct{}

func (byteHandles) FIDOfHandle(_ int32, handle []byte) (format.FID, error) {
	if handle[0] == 0 {
		return format.FID{}, syscall.EXDEV
	}
	return format.FID{Seq: uint64(handle[0])}, nil
}

func handle(inode byte) fanotify.Handle { return fanotify.Handle{Bytes: []byte{inode}} }

func TestFullSourceLosesEverything(t *testing.T) {
	p := &pending{handles: byteHandles{}, self: 1}
	add := func() {
		p.add(&fanotify.Event{Mask: fanotify.Modify, File: handle(7), PID: 2, Pidfd: unix.FAN_NOPIDFD})
	}
	for range reconcile.MaxQueued {
		add()
	}
	if len(p.events) != reconcile.MaxQueued || p.lost != nil {
		t.Fatalf("at the limit it holds %d events, and has lost some: %v", len(p.events), p.lost)
	}
	add()
	add()
	if len(p.events) != 0 || !errors.Is(p.lost, reconcile.ErrOverflow) {
		t.Errorf("beyond the limit it holds %d events, with the loss %v", len(p.events), p.lost)
	}
}

func TestWhichEventsAreKept(t *testing.T) {
	const other = 1 << 30 // No process has this pid.
	self := int32(os.Getpid())
	file := handle(7)
	name := fanotify.Link{Dir: handle(2), Name: []byte("name")}
	const (
		openDir = fanotify.Open | fanotify.OnDir
		lastUse = fanotify.Open | fanotify.DeleteSelf
	)
	for _, c := range []struct {
		name          string
		withoutRename bool
		event         fanotify.Event
		kept          fanotify.Mask
		lost          error
	}{
		{name: "a write", event: fanotify.Event{Mask: fanotify.Modify, PID: other, File: file}, kept: fanotify.Modify},
		{name: "our own write", event: fanotify.Event{Mask: fanotify.Modify, PID: self, File: file}},
		{name: "our last use", event: fanotify.Event{Mask: lastUse, PID: self, File: file}, kept: fanotify.DeleteSelf},
		{name: "a listing", event: fanotify.Event{Mask: openDir, PID: other, File: file}},
		{name: "another subvolume", event: fanotify.Event{Mask: fanotify.Modify, PID: other, File: handle(0)}},
		{name: "no file", event: fanotify.Event{Mask: fanotify.Create, PID: other, Link: name}, lost: errNoHandle},
		{name: "an overflow", event: fanotify.Event{Mask: fanotify.Overflow}, lost: reconcile.ErrOverflow},
		{
			name: "a listing on an older kernel", withoutRename: true,
			event: fanotify.Event{Mask: openDir, PID: other, File: file}, kept: openDir,
		},
		{
			name: "our own write on an older kernel", withoutRename: true,
			event: fanotify.Event{Mask: fanotify.Modify, PID: self, File: file},
		},
		{
			name: "our own creation on an older kernel", withoutRename: true,
			event: fanotify.Event{Mask: fanotify.Create, PID: self, Link: name}, kept: fanotify.Create,
		},
	} {
		p := newPending(byteHandles{}, detail{withoutRename: c.withoutRename})
		c.event.Pidfd = unix.FAN_NOPIDFD
		p.add(&c.event)
		b := p.take(0)
		var kept fanotify.Mask
		for _, e := range b.Events {
			kept |= e.Mask
		}
		if kept != c.kept || !errors.Is(b.Lost, c.lost) {
			t.Errorf("%s: it keeps %q with the loss %v, want %q and %v", c.name, kept, b.Lost, c.kept, c.lost)
		}
	}
}

func TestAnEventTakesOnlyTheAllocationsOfItselfAndItsName(t *testing.T) {
	p := newPending(byteHandles{}, detail{pidfds: true})
	p.events = make([]*reconcile.Event, 0, 100)
	name := fanotify.Link{Dir: handle(2), Name: []byte("name")}
	e := fanotify.Event{Mask: fanotify.Modify, File: handle(7), Link: name, Pidfd: unix.FAN_NOPIDFD}
	for pid, want := range map[int32]float64{p.self: 0, p.self + 1: 2} {
		e.PID = pid
		if got := testing.AllocsPerRun(10, func() { p.add(&e) }); got != want {
			t.Errorf("it takes %v allocations, want %v", got, want)
		}
	}
}
