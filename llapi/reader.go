package llapi

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// closeTimeout bounds the wait for a server that has hung.
const closeTimeout = 30 * time.Second

// typicalEntrySize is on the small side, so that a list of entries rarely regrows.
const typicalEntrySize = 192

// ReadOptions configure a Reader.
type ReadOptions struct {
	// Drain ends the reading after the entries of everything that was done before
	// OpenFeed, a rescan under way included. Otherwise the Reader follows the feed.
	Drain bool
}

// Reader is a feed's one reader. It starts after the last acknowledged entry, so
// whatever an earlier reader did not acknowledge comes again.
//
// One goroutine at a time may call Next. Any may call the other methods.
type Reader struct {
	client *Client
	feed   string
	drain  bool
	stream rpc.Control_FeedReadClient
	cancel context.CancelFunc
	close  func() error

	batches chan *rpc.Batch
	failure error // why the stream ended, if it should not have; set before batches is closed
	end     error // what Next returns from now on

	sending   sync.Mutex
	closed    atomic.Bool
	destroyed atomic.Bool
	received  atomic.Uint64 // the highest entry number
}

// OpenFeed attaches to a feed, or fails with EBUSY if it has a reader. ctx bounds
// only the opening.
func (c *Client) OpenFeed(ctx context.Context, name string, opts ReadOptions) (*Reader, error) {
	if err := checkSendable("feed", name); err != nil {
		return nil, err
	}
	streamCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	r := &Reader{client: c, feed: name, drain: opts.Drain, cancel: cancel, batches: make(chan *rpc.Batch, 1)}
	r.close = sync.OnceValue(r.detach)

	stop := context.AfterFunc(ctx, cancel)
	err := r.attach(streamCtx)
	if !stop() {
		err = c.interrupted(ctx.Err())
	}
	if err != nil {
		cancel()
		return nil, err
	}
	if r.drain {
		r.mark(rpc.Mark_MARK_DONE)
	}
	go r.receive()
	return r, nil
}

func (r *Reader) attach(ctx context.Context) (err error) {
	if r.stream, err = r.client.control.FeedRead(ctx); err != nil {
		return r.client.translate(err)
	}
	r.send(&rpc.ReadRequest{Request: &rpc.ReadRequest_Open{Open: r.feed}})
	if _, err = r.stream.Recv(); errors.Is(err, io.EOF) {
		return r.client.lost()
	}
	return r.client.translate(err)
}

// Feed returns the feed's name.
func (r *Reader) Feed() string { return r.feed }

// Volume returns the feed's volume.
func (r *Reader) Volume() Volume { return r.client.volume }

// Destroyed reports whether the Reader has learnt that the feed was destroyed.
func (r *Reader) Destroyed() bool { return r.destroyed.Load() }

// Next waits for entries and returns at least one. They are the caller's to keep.
//
// It returns io.EOF when a drain is complete or the feed was destroyed, and never
// because the server stopped. If ctx ends first, the Reader remains usable.
func (r *Reader) Next(ctx context.Context) ([]format.Raw, error) {
	for {
		if entries, _, err := r.step(ctx); len(entries) > 0 || err != nil {
			return entries, err
		}
	}
}

// Ack acknowledges every entry up to seq, which the feed then forgets. It does
// not wait for the server: Close does, and reports if that failed.
func (r *Reader) Ack(seq format.Seq) error {
	if uint64(seq) > r.received.Load() {
		return format.Errorf(syscall.EINVAL, "feed %s: cannot acknowledge entry %d, which has not been read", format.Quote(r.feed), seq)
	}
	if !r.send(&rpc.ReadRequest{Request: &rpc.ReadRequest_Ack{Ack: uint64(seq)}}) {
		return r.errClosed()
	}
	return nil
}

// Close returns once the server has applied every Ack and the feed is free for
// another reader. It acknowledges nothing itself.
func (r *Reader) Close() error { return r.close() }

func (r *Reader) detach() error {
	defer r.cancel()
	timeout := time.AfterFunc(closeTimeout, r.cancel)
	r.sending.Lock()
	r.closed.Store(true)
	_ = r.stream.CloseSend() // It always returns nil.
	r.sending.Unlock()
	for range r.batches { // The server ends the stream only after what it has sent is read.
	}
	if !timeout.Stop() {
		return r.client.interrupted(context.DeadlineExceeded)
	}
	return r.failure
}

func (r *Reader) errClosed() error {
	return format.Errorf(syscall.EBADF, "feed %s: the reader is closed", format.Quote(r.feed))
}

func (r *Reader) mark(m rpc.Mark) {
	r.send(&rpc.ReadRequest{Request: &rpc.ReadRequest_Mark{Mark: m}})
}

// send reports false if the Reader is closed.
func (r *Reader) send(request *rpc.ReadRequest) bool {
	r.sending.Lock()
	defer r.sending.Unlock()
	if r.closed.Load() {
		return false
	}
	_ = r.stream.Send(request) // A failure ends the stream, and only Recv learns why.
	return true
}

// receive passes batches on through a channel, so that a wait for one can end
// without ending the stream.
func (r *Reader) receive() {
	defer close(r.batches)
	for {
		batch, err := r.stream.Recv()
		if err != nil {
			if !errors.Is(err, io.EOF) {
				r.failure = r.client.translate(err)
			} else if !r.closed.Load() {
				r.failure = r.client.lost()
			}
			return
		}
		if batch.GetDestroyed() {
			r.destroyed.Store(true)
		}
		r.batches <- batch
		if batch.GetDestroyed() {
			return
		}
	}
}

// step waits for one batch, which may be empty.
func (r *Reader) step(ctx context.Context) (entries []format.Raw, marked bool, err error) {
	if r.end != nil {
		return nil, false, r.end
	}
	select {
	case batch := <-r.batches:
		return r.unpack(batch)
	case <-ctx.Done():
		return nil, false, r.client.interrupted(ctx.Err())
	}
}

// unpack takes what came from r.batches: nil once that is closed.
func (r *Reader) unpack(batch *rpc.Batch) (entries []format.Raw, marked bool, err error) {
	switch {
	case r.closed.Load(): // Close is discarding batches, so this one may follow a hole.
		r.end = r.errClosed()
		return nil, false, r.end
	case batch == nil:
		r.end = r.failure
		return nil, false, r.end
	case batch.GetDestroyed(), batch.GetMarked() && r.drain:
		r.end = io.EOF
	}
	if entries, err = splitBatch(batch); err != nil {
		r.end = format.Errorf(syscall.EBADMSG, "feed %s: %v", format.Quote(r.feed), err)
	}
	if len(entries) == 0 {
		return nil, batch.GetMarked(), r.end
	}
	r.received.Store(uint64(entries[len(entries)-1].Seq()))
	return entries, batch.GetMarked(), nil
}

// splitBatch returns a batch's entries, as far as they are whole.
func splitBatch(batch *rpc.Batch) (entries []format.Raw, err error) {
	entries = make([]format.Raw, 0, len(batch.GetEntries())/typicalEntrySize)
	for rest := batch.GetEntries(); len(rest) > 0; {
		var entry format.Raw
		if entry, rest, err = format.Split(rest); err != nil {
			break
		}
		entries = append(entries, entry)
	}
	return entries, err
}
