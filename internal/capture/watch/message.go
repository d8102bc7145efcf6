package watch

// This file converts what a watch remembers to the messages of a handover, and back.

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

func encodeMemory(m reconcile.Memory, msg *handover.Watch) {
	msg.Recorded = int64(m.Recorded)
	msg.Ahead = encodeEvents(m.Ahead)
	msg.History = encodeHistory(m.History)
	for _, d := range m.Dirs {
		msg.Dirs = append(msg.Dirs, &handover.Named{
			Fid:      rpc.NewFID(d.FID),
			Link:     encodeLink(d.Link),
			Removed:  d.Removed,
			Presumed: d.PresumedOutside,
		})
	}
	for fid, link := range m.Members {
		msg.Members = append(msg.Members, &handover.Named{Fid: rpc.NewFID(fid), Link: encodeLink(link)})
	}
	for _, fid := range m.Relinked {
		msg.Counted = append(msg.Counted, rpc.NewFID(fid))
	}
}

func decodeMemory(msg *handover.Watch) reconcile.Memory {
	m := reconcile.Memory{
		Recorded: format.Time(msg.GetRecorded()),
		Ahead:    decodeEvents(msg.GetAhead()),
		History:  decodeHistory(msg.GetHistory()),
		Members:  map[format.FID]tree.Link{},
	}
	for _, d := range msg.GetDirs() {
		m.Dirs = append(m.Dirs, reconcile.Dir{
			FID:             d.GetFid().Value(),
			Link:            decodeLink(d.GetLink()),
			Removed:         d.GetRemoved(),
			PresumedOutside: d.GetPresumed(),
		})
	}
	for _, member := range msg.GetMembers() {
		m.Members[member.GetFid().Value()] = decodeLink(member.GetLink())
	}
	for _, fid := range msg.GetCounted() {
		m.Relinked = append(m.Relinked, fid.Value())
	}
	return m
}

// encodeEvents looks each caller up now, as its pidfd is not passed on.
func encodeEvents(events []*reconcile.Event) []*handover.Event {
	var msgs []*handover.Event
	for _, e := range events {
		msgs = append(msgs, &handover.Event{
			Mask:     uint64(e.Mask),
			Fid:      rpc.NewFID(e.FID),
			Link:     encodeLink(e.Link),
			Target:   encodeLink(e.Target),
			Pid:      e.PID,
			Caller:   handover.NewCaller(e.Caller()),
			Window:   e.Window,
			Inferred: encodeInference(e.Notes.Inferred),
			Victim:   rpc.NewFID(e.Notes.Replaced),
			Unnamed:  e.Notes.OfReplaced,
			Done:     e.Notes.Done,
			Created:  e.Notes.Created,
		})
	}
	return msgs
}

func decodeEvents(msgs []*handover.Event) []*reconcile.Event {
	var events []*reconcile.Event
	for _, msg := range msgs {
		events = append(events, &reconcile.Event{
			Mask:    fanotify.Mask(msg.GetMask()),
			FID:     msg.GetFid().Value(),
			Link:    decodeLink(msg.GetLink()),
			Target:  decodeLink(msg.GetTarget()),
			PID:     msg.GetPid(),
			Process: process.RefTo(msg.GetCaller().Value()),
			Window:  msg.GetWindow(),
			Notes: reconcile.Notes{
				Inferred:   decodeInference(msg.GetInferred()),
				Replaced:   msg.GetVictim().Value(),
				OfReplaced: msg.GetUnnamed(),
				Done:       msg.GetDone(),
				Created:    msg.GetCreated(),
			},
		})
	}
	return events
}

func encodeInference(inferred *reconcile.Inference) *handover.Inference {
	if inferred == nil {
		return nil
	}
	msg := &handover.Inference{Uncertain: inferred.Uncertain, Tangled: inferred.Ambiguous}
	for _, link := range inferred.Candidates {
		msg.Among = append(msg.Among, encodeLink(link))
	}
	return msg
}

func decodeInference(msg *handover.Inference) *reconcile.Inference {
	if msg == nil {
		return nil
	}
	inferred := &reconcile.Inference{Uncertain: msg.GetUncertain(), Ambiguous: msg.GetTangled()}
	for _, link := range msg.GetAmong() {
		inferred.Candidates = append(inferred.Candidates, decodeLink(link))
	}
	return inferred
}

func encodeHistory(m unmerge.Memory) *handover.History {
	msg := &handover.History{}
	for _, n := range m.Names {
		msg.Names = append(msg.Names, &handover.HistoryName{
			Link:    encodeLink(n.Link),
			Known:   n.Known,
			Fid:     rpc.NewFID(n.FID),
			Dir:     n.Dir,
			Foreign: n.Foreign,
			Doubted: n.Doubted,
		})
	}
	for _, e := range m.Unfinished {
		msg.Tails = append(msg.Tails, &handover.Event{Mask: uint64(e.Mask), Pid: e.Thread, Fid: rpc.NewFID(e.FID)})
	}
	return msg
}

func decodeHistory(msg *handover.History) unmerge.Memory {
	var m unmerge.Memory
	for _, n := range msg.GetNames() {
		m.Names = append(m.Names, unmerge.Name{
			Link:    decodeLink(n.GetLink()),
			Known:   n.GetKnown(),
			FID:     n.GetFid().Value(),
			Dir:     n.GetDir(),
			Foreign: n.GetForeign(),
			Doubted: n.GetDoubted(),
		})
	}
	for _, e := range msg.GetTails() {
		m.Unfinished = append(m.Unfinished, unmerge.Event{
			Mask:   fanotify.Mask(e.GetMask()),
			Thread: e.GetPid(),
			FID:    e.GetFid().Value(),
		})
	}
	return m
}

func encodeLink(link tree.Link) *handover.Link {
	return &handover.Link{Parent: rpc.NewFID(link.Parent), Name: []byte(link.Name)}
}

func decodeLink(msg *handover.Link) tree.Link {
	return tree.Link{Parent: msg.GetParent().Value(), Name: string(msg.GetName())}
}
