package replica

import (
	"maps"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// writersInterval is the least time between two lists of open files.
	writersInterval = 20 * time.Millisecond
	// maxWriters is how many files such a list has at most.
	maxWriters = 200_000
)

// announcer sends the messages that need not wait for a batch to end. The side that sends the
// batches tells which files it has open for writing. The other asks for batches, and for the permit.
type announcer struct {
	link  *link
	mount capture.SharedFiles
}

// run works until a connection ends.
func (a *announcer) run(conn *transport.Conn) {
	var recalled permit.ID // the last that was asked for on conn
	var writers writerList
	var writersChanged <-chan struct{}
	var writersPause <-chan time.Time
	for {
		state, stateChanged := a.link.state.watch()
		var messages []*rpc.PeerMessage
		if !state.conn.sending {
			writers = writerList{}
			writersChanged = nil
			if hurry := a.forwardTickets(state.tickets); hurry != nil {
				messages = append(messages, hurry)
			}
			if master := state.permits.master; master.WantsBack() && master.Record.ID != recalled {
				recalled = master.Record.ID
				messages = append(messages, &rpc.PeerMessage{Body: &rpc.PeerMessage_Recall{Recall: &rpc.Empty{}}})
			}
		} else if writersPause == nil {
			var open map[format.FID]capture.IOEpoch
			open, writersChanged = a.mount.IOEpochs(false)
			if list := writers.update(a.link, open); list != nil {
				messages = append(messages, list)
			}
		}
		for _, m := range messages {
			if conn.Send(m) != nil {
				return
			}
		}
		select {
		case <-conn.Context().Done():
			return
		case <-stateChanged:
		case <-writersChanged:
			writersChanged = nil
			writersPause = time.After(writersInterval)
		case <-writersPause:
			writersPause = nil
		}
	}
}

// forwardTickets returns the message that asks the other side for a batch, or nil if it knows of
// all the tickets that wait.
func (a *announcer) forwardTickets(seen tickets) *rpc.PeerMessage {
	if seen.asked <= max(seen.forwarded, seen.served) {
		return nil
	}
	var hurry *rpc.PeerMessage_Hurry
	a.link.state.change(func(s *linkState) {
		t := &s.tickets
		hurry = &rpc.PeerMessage_Hurry{Number: uint64(t.asked), Mappings: t.mappings > max(t.forwarded, t.served)}
		t.forwarded = t.asked
	})
	return &rpc.PeerMessage{Body: &rpc.PeerMessage_Hurry_{Hurry: hurry}}
}

// writerList is the open files that the other side was last told of.
type writerList struct {
	told map[format.FID]capture.IOEpoch // nil before the first list
	// outside has the open files that were not in the fileset, as of so many batches. With each
	// batch, one may have entered it.
	outside map[format.FID]capture.IOEpoch
	batches uint64
}

// update returns a message if the open files of a link's fileset have changed. It keeps open.
func (w *writerList) update(l *link, open map[format.FID]capture.IOEpoch) *rpc.PeerMessage {
	now := format.Now()
	if batches := l.batches.Load(); batches != w.batches {
		w.batches = batches
		w.outside = nil
	}
	outside := map[format.FID]capture.IOEpoch{}
	for fid, epoch := range open {
		if w.told[fid] == epoch {
			continue
		}
		if w.outside[fid] == epoch || !l.members.has(fid, tree.Known) {
			outside[fid] = epoch
			delete(open, fid)
		}
	}
	w.outside = outside
	if w.told != nil && maps.Equal(open, w.told) {
		return nil
	}
	w.told = open
	list := &rpc.PeerMessage_Writers{Time: int64(now)}
	for fid, epoch := range open {
		if len(list.Open) == maxWriters {
			break
		}
		writer := &rpc.PeerMessage_Writers_Writer{Id: l.ids.Of(fid).Message(), IoEpoch: uint64(epoch)}
		list.Open = append(list.Open, writer)
	}
	return &rpc.PeerMessage{Body: &rpc.PeerMessage_Writers_{Writers: list}}
}
