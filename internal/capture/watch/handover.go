package watch

// The kernel goes on queueing events while a server is replaced. The successor gets the
// group, the events that were read and not yet recorded, and the Reconciler's memory.

import (
	"errors"
	"time"

	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// Suspend records what it can, and returns what a successor needs to go on from there.
func (w *Watcher) Suspend(passed *handover.Descriptors) *handover.Watch {
	close(w.stopped)
	w.flushing.Wait()
	refused := w.Flush()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	msg := &handover.Watch{
		GroupFd: passed.Add(int(w.group.fanotify)),
		Marked:  uint64(w.group.marked),
		Halves:  w.group.detail.withoutRename,
		Pidfds:  w.group.detail.pidfds,
	}
	if refused != nil {
		msg.Lost = reasonOf(refused)
	}
	encodeMemory(w.reconciler.Memory(), msg)
	w.source.handOver(msg)
	return msg
}

// Inherit is Open for a group that another program has suspended. It begins to read at
// once, before the kernel's queue can overflow. Until Start, GiveBack can undo that.
func Inherit(msg *handover.Watch, t *tree.Tree) (*Group, error) {
	target, err := fanotify.OpenMarkTarget(t.FD())
	if err != nil {
		return nil, explain(err)
	}
	g := &Group{
		fanotify:  fanotify.Group(msg.GetGroupFd()),
		target:    target,
		marked:    fanotify.Mask(msg.GetMarked()),
		detail:    detail{withoutRename: msg.GetHalves(), pidfds: msg.GetPidfds()},
		inherited: msg,
	}
	g.source, err = newSource(g, t)
	if err != nil {
		return nil, err
	}
	g.source.takeOver(msg)
	return g, nil
}

// GiveBack puts the events that have been read since Inherit into the state that it was given.
func (g *Group) GiveBack() {
	g.source.handOver(g.inherited)
}

// resume is beginReading for an inherited group.
func (w *Watcher) resume() error {
	g := w.group
	msg := g.inherited
	g.inherited = nil
	w.source = g.source
	w.reconciler = newReconciler(w.cfg, w.source, g.detail)
	if g.marked == 0 {
		return nil
	}
	g.ignoreOwnMount(w.cfg.Around.FD()) // That mount is a new one.
	w.reconciler.Restore(decodeMemory(msg))
	return w.reconciler.UpdateMembers()
}

// handOver stops the reading, and adds what has been read to the message.
func (s *source) handOver(msg *handover.Watch) {
	s.stop()
	b := s.Take()
	msg.Events = encodeEvents(b.Events)
	msg.Window = s.pending.window
	msg.EmptyAt = int64(s.pending.emptyAt)
	if b.Lost != nil {
		msg.Lost = b.Lost.Error()
	}
}

// takeOver is the reverse of handOver, for a source that has not been started.
func (s *source) takeOver(msg *handover.Watch) {
	s.pending.events = decodeEvents(msg.GetEvents())
	s.pending.window = msg.GetWindow()
	s.pending.emptyAt = time.Duration(msg.GetEmptyAt())
	if msg.GetLost() != "" {
		s.pending.lose(errors.New(msg.GetLost()))
	}
	s.start()
}
