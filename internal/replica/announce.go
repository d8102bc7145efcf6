package replica

import (
	"maps"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// writersEvery is the least time between two lists of open files.
	writersEvery = 20 * time.Millisecond
	maxWriters   = 200_000
)

// announce sends the messages that need not wait for a batch to end.
func (c *conn) announce() {
	var recalled permitID
	var writers writerList
	var opened <-chan struct{}
	var due <-chan time.Time
	for {
		var messages []*rpc.PeerMessage
		var floor bool
		news := c.look(func() {
			if floor = c.floor; floor {
				return
			}
			if c.asked > max(c.told, c.served) {
				hurry := &rpc.PeerMessage_Hurry{Number: uint64(c.asked), Mappings: c.mappings > max(c.told, c.served)}
				c.told, messages = c.asked, append(messages, &rpc.PeerMessage{Body: &rpc.PeerMessage_Hurry_{Hurry: hurry}})
			}
			if p := c.record.Permit; !c.toMaster && p.ID != recalled && (p.Evicted != 0 || c.lease.recalled) {
				recalled, messages = p.ID, append(messages, &rpc.PeerMessage{Body: &rpc.PeerMessage_Recall{Recall: &rpc.Empty{}}})
			}
		})
		if !floor {
			writers, opened = writerList{}, nil
		} else if due == nil {
			var m *rpc.PeerMessage
			if m, opened = writers.update(c); m != nil {
				messages = append(messages, m)
			}
		}
		for _, m := range messages {
			if c.send(m) != nil {
				return
			}
		}
		select {
		case <-c.ctx.Done():
			return
		case <-news:
		case <-opened:
			opened, due = nil, time.After(writersEvery)
		case <-due:
			due = nil
		}
	}
}

// writerList is the open files that the other side was last told of.
type writerList struct {
	told    map[format.FID]mount.IOEpoch
	outside map[format.FID]mount.IOEpoch
	batches uint64 // with each, a file may have entered the fileset
}

// update returns a message if the list has changed, and what is closed when it next may.
func (w *writerList) update(c *conn) (*rpc.PeerMessage, <-chan struct{}) {
	open, changed := c.mount.IOEpochs(false)
	now, outside := format.Now(), map[format.FID]mount.IOEpoch{}
	if batches := c.batches.Load(); batches != w.batches {
		w.batches, w.outside = batches, nil
	}
	for fid, epoch := range open {
		if w.told[fid] != epoch && (w.outside[fid] == epoch || !c.holdsNow(fid, tree.Known)) {
			outside[fid] = epoch
			delete(open, fid)
		}
	}
	if w.outside = outside; w.told != nil && maps.Equal(open, w.told) {
		return nil, changed
	}
	w.told = open
	list := &rpc.PeerMessage_Writers{Time: int64(now)}
	for fid, epoch := range open {
		if len(list.Open) < maxWriters {
			list.Open = append(list.Open, &rpc.PeerMessage_Writers_Writer{Id: c.ids.of(fid).message(), IoEpoch: uint64(epoch)})
		}
	}
	return &rpc.PeerMessage{Body: &rpc.PeerMessage_Writers_{Writers: list}}, changed
}
