package replica

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// The states of a replica.
const (
	stateInvited      = "invited"
	stateDisconnected = "disconnected"
	stateStuck        = "stuck"
	stateCopying      = "copying"
	stateRescanning   = "rescanning"
	stateFollowing    = "following"
	stateWriting      = "writing"
)

// lagTolerance is how far a replica may be beyond its lag before that is a problem.
const lagTolerance = time.Second

// List describes the volume's replicas by name, and itself if it is one.
func (m *Manager) List() *rpc.ReplicaList {
	list := &rpc.ReplicaList{}
	if m.cfg.Listener != nil {
		list.Listen = m.cfg.Listener.Addr().String()
	}
	for _, l := range m.links.all() {
		list.Replicas = append(list.Replicas, m.describe(l))
	}
	slices.SortFunc(list.Replicas, func(a, b *rpc.ReplicaInfo) int { return strings.Compare(a.GetName(), b.GetName()) })
	return list
}

// Get describes one replica.
func (m *Manager) Get(name string) (*rpc.ReplicaInfo, error) {
	l, err := m.links.named(name)
	if err != nil {
		return nil, err
	}
	return m.describe(l), nil
}

// Problems says what needs an administrator's attention, a sentence each.
func (m *Manager) Problems() []string {
	var problems []string
	for _, info := range m.List().GetReplicas() {
		if info.GetProblem() != "" {
			problems = append(problems, fmt.Sprintf("replica %s: %s", format.Quote(info.GetName()), info.GetProblem()))
		}
	}
	if m.cfg.Cursors.Torn() {
		problems = append(problems, "a batch is half applied, and cannot be taken back yet; free some space")
	}
	return problems
}

func (m *Manager) describe(l *link) *rpc.ReplicaInfo {
	state := l.state.get()
	r := state.record
	follower := m.cfg.Cursors.Follower(l.id)
	info := &rpc.ReplicaInfo{
		Name:         r.Name,
		Self:         r.ToMaster,
		Terms:        r.Terms.message(),
		Address:      r.Address,
		Contact:      int64(r.Contact),
		Generation:   uint64(r.Generation),
		NextToSend:   batchEndMessage(follower.Sent),
		Confirmed:    batchEndMessage(follower.Confirmed),
		NextToExpect: wire.PositionMessage(m.cfg.Cursors.Receipt(l.id).Expect),
		Permit:       describePermit(l, state, m.cfg.Clock.now()),
		SetAside:     r.SetAside,
		Files:        l.progress.Files.Load(),
		FilesDone:    l.progress.FilesDone.Load(),
		Bytes:        l.progress.Bytes.Load(),
		BytesDone:    l.progress.BytesDone.Load(),
		Batches:      l.batches.Load(),
		Sent:         l.traffic.Sent.Load(),
		Received:     l.traffic.Received.Load(),
	}
	h := health{
		info:      info,
		joined:    r.joined(),
		listening: m.cfg.Listener != nil,
		connected: state.conn.current != nil && !state.conn.slow(),
		problem:   currentProblem(state),
		copying:   l.progress.Copying.Load(),
		scanning:  l.progress.Scanning.Load(),
	}
	if r.sends() && follower.Confirmed.Epoch != 0 {
		h.behindSince, h.logIncomplete = m.cfg.Cursors.Behind(l.id)
	}
	info.BehindSince = int64(h.behindSince)
	if h.connected {
		info.Contact = int64(format.Now())
	}
	info.State, info.Problem = h.judge()
	info.Problem = strings.ToValidUTF8(info.Problem, "?")
	return info
}

// batchEndMessage encodes a cursor, which is absent until a batch has ended there.
func batchEndMessage(at journal.Position) *rpc.Position {
	if at.Shape == 0 {
		return nil
	}
	return wire.PositionMessage(at)
}

// currentProblem returns why the last connection has ended. A master leaves that out once a
// replica that was still stuck would have tried again.
func currentProblem(state linkState) error {
	conn := state.conn
	absent := !state.record.ToMaster && conn.current == nil
	if absent && conn.stuck() && time.Since(conn.failedAt) > maxStuckPause+transport.Timeout {
		return nil
	}
	return conn.problem
}

func describePermit(l *link, state linkState, now permit.Now) *rpc.ReplicaInfo_Permit {
	if !state.record.Permit.Exists() {
		return nil
	}
	var status permit.Status
	var unsent *rpc.Unsent
	if l.toMaster {
		status = state.permits.holder.Status(now)
		unsent = unsentMessage(l.backlog.unsent())
	} else {
		status = state.permits.master.Status(now)
		if told := state.permits.master.Unsent; told != nil {
			unsent = unsentMessage(*told)
		}
	}
	return &rpc.ReplicaInfo_Permit{
		State:  string(status.State),
		Lease:  int64(status.Lease),
		Until:  int64(status.Until),
		Unsent: unsent,
	}
}

// health is what a link's state and problem are judged by.
type health struct {
	info      *rpc.ReplicaInfo
	joined    bool
	listening bool // this volume is
	connected bool
	problem   error // why the last connection has ended
	// These describe the batch under way.
	copying, scanning bool
	// These describe the changes that the other side has yet to confirm.
	behindSince   format.Time
	logIncomplete bool
}

func (h *health) judge() (state, problem string) {
	lastBatch := h.info.GetConfirmed()
	if h.info.GetSelf() {
		lastBatch = h.info.GetNextToExpect()
	}
	switch {
	case !h.joined:
		return stateInvited, ""
	case h.problem != nil && !transport.IsLost(h.problem):
		return stateStuck, h.problem.Error()
	case !h.connected:
		return stateDisconnected, h.describeAbsence()
	case h.copying || lastBatch == nil:
		return stateCopying, ""
	case h.scanning || h.logIncomplete:
		return stateRescanning, ""
	case h.info.GetPermit() != nil:
		return stateWriting, h.describeLag()
	default:
		return stateFollowing, h.describeLag()
	}
}

// describeLag returns nothing while the lag is within the terms.
func (h *health) describeLag() string {
	lag := time.Since(h.behindSince.UTC())
	if h.behindSince == 0 || lag <= time.Duration(h.info.GetTerms().GetMaxLag())+lagTolerance {
		return ""
	}
	return fmt.Sprintf("changes have waited for %v, which is beyond its --max-lag", lag.Round(time.Second))
}

func (h *health) describeAbsence() string {
	info := h.info
	text := "it is not connected"
	if info.GetSelf() {
		text = "the master at " + info.GetAddress() + " is unreachable"
	}
	if h.problem != nil {
		text += " (" + h.problem.Error() + ")"
	}
	switch {
	case permit.State(info.GetPermit().GetState()) == permit.Evicted:
		text += ", and was evicted with work that may be unsent"
	case info.GetPermit() != nil:
		text += ", and the permit is " + info.GetPermit().GetState()
	case info.GetSelf() && info.GetNextToExpect() != nil:
		text += fmt.Sprintf("; it shows epoch %d", info.GetNextToExpect().GetEpoch())
	case !info.GetSelf() && !h.listening:
		text += ", as the volume was mounted without --listen"
	case h.logIncomplete:
		text += ", and will need a rescan"
	}
	return text
}
