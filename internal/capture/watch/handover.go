package watch

// The kernel goes on queueing events while a server is replaced. The successor gets the
// group, the events that were read and not yet recorded, and what earlier events have
// shown, which a look at the tree could no longer tell.

import (
	"errors"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

// Suspend records what it can, and returns what a successor needs to go on from there.
func (w *Watcher) Suspend(passed *handover.Descriptors) *handover.Watch {
	close(w.stopped)
	w.workers.Wait()
	refused := w.Flush()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	x := &handover.Watch{
		GroupFd: passed.Add(w.group.fd), Marked: w.group.events, Recorded: int64(w.recorded),
		Halves: w.group.detail.halves, Pidfds: w.group.detail.pidfds,
	}
	if refused != nil {
		x.Lost = reasonOf(refused)
	}
	w.describeMemory(x)
	w.inbox.handOver(x)
	return x
}

func (w *Watcher) describeMemory(x *handover.Watch) {
	for _, generation := range []map[format.FID]dir{w.dirs.older, w.dirs.recent} {
		for fid, d := range generation {
			if d.link.Name != "" || d.presumed {
				x.Dirs = append(x.Dirs, &handover.Named{Fid: rpc.NewFID(fid), Link: describeLink(d.link), Removed: d.removed, Presumed: d.presumed})
			}
		}
	}
	for fid, link := range w.members.byFID {
		x.Members = append(x.Members, &handover.Named{Fid: rpc.NewFID(fid), Link: describeLink(link)})
	}
	for fid := range w.counted {
		x.Counted = append(x.Counted, rpc.NewFID(fid))
	}
	x.Ahead = describeEvents(w.ahead)
	x.History = describeHistory(w.history.Memory())
}

// goOn takes up an inherited group where describeMemory has left it.
func (w *Watcher) goOn() error {
	g := w.group
	x := g.inherited
	w.inbox, g.inherited = g.inbox, nil
	if g.events == 0 {
		return nil
	}
	g.mute(w.Around.FD()) // That mount is a new one.
	for _, d := range x.GetDirs() {
		known := dir{link: linkOf(d.GetLink()), removed: d.GetRemoved()}
		if d.GetPresumed() {
			known = dir{zone: hidden, presumed: true}
		}
		w.dirs.put(d.GetFid().Value(), known)
	}
	w.members.byFID = map[format.FID]tree.Link{}
	for _, m := range x.GetMembers() {
		w.members.byFID[m.GetFid().Value()] = linkOf(m.GetLink())
	}
	for _, fid := range x.GetCounted() {
		w.counted[fid.Value()] = struct{}{}
	}
	w.ahead = eventsOf(x.GetAhead())
	w.read = uint64(len(w.ahead))
	w.history = unmerge.Recall(historyOf(x.GetHistory()))
	w.recorded = format.Time(x.GetRecorded())
	w.Log.SetBehind(w.recorded)
	return w.members.update(w.Tree, w.Filesets)
}

// handOver stops the reading, and adds what has been read to x.
func (in *inbox) handOver(x *handover.Watch) {
	in.stop()
	b := in.take()
	x.Events = describeEvents(b.events)
	x.Window, x.EmptyAt = in.window, int64(in.emptyAt)
	if b.lost != nil {
		x.Events, x.Lost = nil, b.lost.Error()
	}
}

// Inherit is Open for a group that another program has suspended. It begins to read at
// once, before the kernel's queue can overflow. Until Start, GiveBack can undo that.
func Inherit(x *handover.Watch, t *tree.Tree) (*Group, error) {
	target, err := openTarget(t.FD())
	if err != nil {
		return nil, explain(err)
	}
	g := &Group{fd: int(x.GetGroupFd()), target: target, events: x.GetMarked(), inherited: x}
	g.detail = detail{halves: x.GetHalves(), pidfds: x.GetPidfds()}
	if g.inbox, err = newInbox(g, t); err != nil {
		return nil, err
	}
	g.inbox.events = eventsOf(x.GetEvents())
	g.inbox.window, g.inbox.emptyAt = x.GetWindow(), time.Duration(x.GetEmptyAt())
	if x.GetLost() != "" {
		g.inbox.lose(errors.New(x.GetLost()))
	}
	g.inbox.start()
	return g, nil
}

// GiveBack puts the events that have been read since Inherit into the state that it was given.
func (g *Group) GiveBack() {
	g.inbox.handOver(g.inherited)
}
