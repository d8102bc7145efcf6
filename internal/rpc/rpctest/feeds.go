package rpctest

import (
	"errors"
	"io"
	"sync/atomic"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Feed is the script of one feed, and what its reader has acknowledged.
type Feed struct {
	// Batches are sent as soon as a reader attaches.
	Batches []*rpc.Batch
	// Late holds entries that are sent only in answer to the first mark.
	Late  []byte
	Acked atomic.Uint64
}

// Feeds is a server that has nothing but feeds.
type Feeds struct {
	rpc.UnimplementedControlServer
	ByName map[string]*Feed
}

// Batch returns a batch of entries.
func Batch(entries ...format.Entry) *rpc.Batch {
	batch := &rpc.Batch{}
	for i := range entries {
		batch.Entries = entries[i].Append(batch.Entries)
	}
	return batch
}

func (f *Feeds) FeedRead(stream rpc.Control_FeedReadServer) error {
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	feed, ok := f.ByName[request.GetOpen()]
	if !ok {
		return rpc.ToStatus(format.Errorf(syscall.ENOENT, "no feed %s", request.GetOpen()))
	}
	for _, batch := range append([]*rpc.Batch{{}}, feed.Batches...) {
		if err := stream.Send(batch); err != nil {
			return err
		}
	}
	for late := feed.Late; ; {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if ack, ok := request.GetRequest().(*rpc.ReadRequest_Ack); ok {
			feed.Acked.Store(ack.Ack)
			continue
		}
		if err := stream.Send(&rpc.Batch{Entries: late, Marked: true}); err != nil {
			return err
		}
		late = nil
	}
}
