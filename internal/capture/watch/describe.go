package watch

// This file converts what a watch remembers to the messages of a handover, and back.

import (
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

// describeEvents looks each caller up now, as its pidfd does not pass.
func describeEvents(events []*event) (described []*handover.Event) {
	for _, e := range events {
		described = append(described, &handover.Event{
			Mask: e.mask, Fid: rpc.NewFID(e.fid), Link: describeLink(e.link), Target: describeLink(e.target),
			Pid: e.pid, Caller: handover.NewCaller(callerOf(e)), Window: e.window, Inferred: describeInference(e.inferred),
			Victim: rpc.NewFID(e.victim), Unnamed: e.unnamed, Done: e.done, Created: e.created,
		})
	}
	return described
}

func eventsOf(described []*handover.Event) (events []*event) {
	for _, x := range described {
		cause := process.RefTo(x.GetCaller().Value())
		events = append(events, &event{
			mask: x.GetMask(), fid: x.GetFid().Value(), link: linkOf(x.GetLink()), target: linkOf(x.GetTarget()),
			pid: x.GetPid(), process: cause, window: x.GetWindow(), inferred: inferenceOf(x.GetInferred()),
			victim: x.GetVictim().Value(), unnamed: x.GetUnnamed(), done: x.GetDone(), created: x.GetCreated(),
		})
	}
	return events
}

func describeInference(inferred *inference) *handover.Inference {
	if inferred == nil {
		return nil
	}
	x := &handover.Inference{Uncertain: inferred.uncertain, Tangled: inferred.tangled}
	for _, link := range inferred.among {
		x.Among = append(x.Among, describeLink(link))
	}
	return x
}

func inferenceOf(x *handover.Inference) *inference {
	if x == nil {
		return nil
	}
	inferred := &inference{uncertain: x.GetUncertain(), tangled: x.GetTangled()}
	for _, link := range x.GetAmong() {
		inferred.among = append(inferred.among, linkOf(link))
	}
	return inferred
}

func describeHistory(m unmerge.Memory) *handover.History {
	x := &handover.History{}
	for _, n := range m.Names {
		x.Names = append(x.Names, &handover.HistoryName{
			Link: describeLink(n.Link), Known: n.Known, Fid: rpc.NewFID(n.FID), Dir: n.Dir, Foreign: n.Foreign, Doubted: n.Doubted,
		})
	}
	for _, e := range m.Tails {
		x.Tails = append(x.Tails, &handover.Event{Mask: e.Mask, Pid: e.Thread, Fid: rpc.NewFID(e.FID)})
	}
	return x
}

func historyOf(x *handover.History) (m unmerge.Memory) {
	for _, n := range x.GetNames() {
		m.Names = append(m.Names, unmerge.Name{
			Link: linkOf(n.GetLink()), Known: n.GetKnown(), FID: n.GetFid().Value(),
			Dir: n.GetDir(), Foreign: n.GetForeign(), Doubted: n.GetDoubted(),
		})
	}
	for _, e := range x.GetTails() {
		m.Tails = append(m.Tails, unmerge.Event{Mask: e.GetMask(), Thread: e.GetPid(), FID: e.GetFid().Value()})
	}
	return m
}

func describeLink(link tree.Link) *handover.Link {
	return &handover.Link{Parent: rpc.NewFID(link.Parent), Name: []byte(link.Name)}
}

func linkOf(x *handover.Link) tree.Link {
	return tree.Link{Parent: x.GetParent().Value(), Name: string(x.GetName())}
}
