package replica

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// The states of a replica, and of its permit.
const (
	stateInvited      = "invited"
	stateDisconnected = "disconnected"
	stateStuck        = "stuck"
	stateCopying      = "copying"
	stateRescanning   = "rescanning"
	stateFollowing    = "following"
	stateWriting      = "writing"

	permitHeld      = "held"
	permitLapsed    = "lapsed"
	permitReturning = "returning"
	permitEvicted   = "evicted"
)

// progress is that of the batch under way.
type progress struct {
	copying, scanning                  atomic.Bool
	files, filesDone, bytes, bytesDone atomic.Uint64
}

func (p *progress) start(begin *rpc.PeerMessage_Begin) (end func()) {
	p.copying.Store(begin.GetFrom() == nil && begin.GetPurpose() == rpc.PeerMessage_Begin_APPLY)
	p.scanning.Store(begin.GetScanned())
	return func() {
		p.copying.Store(false)
		p.scanning.Store(false)
		for _, count := range []*atomic.Uint64{&p.files, &p.filesDone, &p.bytes, &p.bytesDone} {
			count.Store(0)
		}
	}
}

// List describes the volume's replicas by name, and itself if it is one.
func (m *Manager) List() *rpc.ReplicaList {
	list := &rpc.ReplicaList{}
	if m.cfg.Listener != nil {
		list.Listen = m.cfg.Listener.Addr().String()
	}
	for _, l := range m.all() {
		list.Replicas = append(list.Replicas, l.describe())
	}
	slices.SortFunc(list.Replicas, func(a, b *rpc.ReplicaInfo) int { return strings.Compare(a.GetName(), b.GetName()) })
	return list
}

// Get describes one replica.
func (m *Manager) Get(name string) (*rpc.ReplicaInfo, error) {
	l, err := m.named(name)
	if err != nil {
		return nil, err
	}
	return l.describe(), nil
}

// Problems says what needs an administrator's attention, a sentence each.
func (m *Manager) Problems() (problems []string) {
	for _, info := range m.List().GetReplicas() {
		if info.GetProblem() != "" {
			problems = append(problems, fmt.Sprintf("replica %s: %s", format.Quote(info.GetName()), info.GetProblem()))
		}
	}
	if m.cfg.Undo.Torn() {
		problems = append(problems, "a batch is half applied, and cannot be taken back yet; free some space")
	}
	return problems
}

func (l *link) describe() *rpc.ReplicaInfo {
	var r record
	var held lease
	var connected bool
	var problem error
	l.look(func() {
		r, held, problem, connected = l.record, l.lease, l.problem, l.conn != nil && !time.Now().Before(l.slow)
		if !l.toMaster && l.conn == nil && !isLost(problem) && time.Since(l.failed) > stuckPause+patience {
			problem = nil // A replica that was still stuck would have tried again.
		}
	})
	sent, confirmed := l.cfg.Undo.Cursors(l.id)
	p := &l.progress
	info := &rpc.ReplicaInfo{
		Name: r.Name, Self: r.ToMaster, Terms: r.Terms.message(), Address: r.Address, Contact: int64(r.Contact), Generation: uint64(r.Generation),
		NextToExpect: positionMessage(l.cfg.Undo.Receipt(l.id).Expect), SetAside: r.SetAside, Permit: l.describePermit(r.Permit, held),
		Files: p.files.Load(), FilesDone: p.filesDone.Load(), Bytes: p.bytes.Load(), BytesDone: p.bytesDone.Load(),
		Batches: l.batches.Load(), Sent: l.sent.Load(), Received: l.received.Load(),
	}
	if sent.Shape != 0 {
		info.NextToSend = positionMessage(sent)
	}
	if confirmed.Shape != 0 {
		info.Confirmed = positionMessage(confirmed)
	}
	var behind format.Time
	var lacking bool
	if sending := r.ToMaster == (r.Permit.ID != 0); sending && confirmed.Epoch != 0 {
		behind, lacking = l.cfg.Undo.Behind(l.id)
	}
	if info.BehindSince = int64(behind); connected {
		info.Contact = int64(format.Now())
	}
	switch {
	case !r.joined():
		info.State = stateInvited
	case problem != nil && !isLost(problem):
		info.State, info.Problem = stateStuck, problem.Error()
	case !connected:
		info.State, info.Problem = stateDisconnected, l.describeAbsence(info, problem, lacking)
	case p.copying.Load() || (r.ToMaster && info.NextToExpect == nil) || (!r.ToMaster && info.Confirmed == nil):
		info.State = stateCopying
	case p.scanning.Load() || lacking:
		info.State = stateRescanning
	default:
		if info.State = stateFollowing; r.Permit.ID != 0 {
			info.State = stateWriting
		}
		if lag := time.Since(behind.UTC()); behind != 0 && lag > r.Terms.MaxLag+lastWords {
			info.Problem = fmt.Sprintf("changes have waited for %v, which is beyond its --max-lag", lag.Round(time.Second))
		}
	}
	info.Problem = strings.ToValidUTF8(info.Problem, "?")
	return info
}

func (l *link) describeAbsence(info *rpc.ReplicaInfo, problem error, lacking bool) string {
	text := "it is not connected"
	if l.toMaster {
		text = "the master at " + info.GetAddress() + " is unreachable"
	}
	if problem != nil {
		text += " (" + problem.Error() + ")"
	}
	switch at := info.GetNextToExpect(); {
	case info.GetPermit().GetState() == permitEvicted:
		text += ", and was evicted with work that may be unsent"
	case info.GetPermit() != nil:
		text += ", and the permit is " + info.GetPermit().GetState()
	case l.toMaster && at != nil:
		text += fmt.Sprintf("; it shows epoch %d", at.GetEpoch())
	case !l.toMaster && l.cfg.Listener == nil:
		text += ", as the volume was mounted without --listen"
	case lacking:
		text += ", and will need a rescan"
	}
	return text
}

func (l *link) describePermit(p permit, held lease) *rpc.ReplicaInfo_Permit {
	if p.ID == 0 {
		return nil
	}
	x := &rpc.ReplicaInfo_Permit{State: permitHeld, Lease: int64(p.Lease), Until: int64(l.cfg.Clock.wall(held.until)), Unsent: held.unsent}
	if l.toMaster {
		x.Unsent = l.unsent()
	}
	switch {
	case p.Evicted != 0:
		x.State, x.Until = permitEvicted, int64(p.Evicted)
	case p.Returning:
		x.State, x.Until = permitReturning, 0
	case l.toMaster && l.cfg.Clock() >= held.until:
		x.State, x.Until = permitLapsed, int64(p.Until.Wall)
	}
	return x
}
