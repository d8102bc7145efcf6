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
// It goes on through 'lfs restart', with no entry repeated.
//
// One goroutine at a time may call Next. Any may call the other methods.
type Reader struct {
	client *Client
	feed   string
	drain  bool
	cancel context.CancelFunc
	close  func() error

	batches chan *rpc.Batch
	failure error // why the stream ended, if it should not have; set before batches is closed
	end     error // what Next returns from now on

	// sending guards the stream, and what has to be said again on the next one.
	sending sync.Mutex
	stream  rpc.Control_FeedReadClient
	acked   uint64
	marks   []rpc.Mark // those that are not answered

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
	attachment, err := r.attach(streamCtx)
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
	go r.receive(streamCtx, attachment)
	return r, nil
}

func (r *Reader) attach(ctx context.Context) (_ *rpc.Attachment, err error) {
	if r.stream, err = r.client.control.FeedRead(ctx); err != nil {
		return nil, r.client.translate(err)
	}
	r.send(&rpc.ReadRequest{Request: &rpc.ReadRequest_Open{Open: r.feed}})
	first, err := r.stream.Recv()
	if errors.Is(err, io.EOF) {
		return nil, r.client.lost()
	}
	return first.GetAttachment(), r.client.translate(err)
}

// reattach opens a stream that goes on where a restart of the server has cut one off.
func (r *Reader) reattach(
	ctx context.Context, attachment *rpc.Attachment, received uint64,
) (rpc.Control_FeedReadClient, error) {
	stream, err := r.client.control.FeedRead(ctx)
	if err != nil {
		return nil, err
	}
	r.sending.Lock()
	defer r.sending.Unlock()
	r.stream = stream
	// A failure to send ends the stream, and only Recv learns why.
	_ = stream.Send(&rpc.ReadRequest{
		Request: &rpc.ReadRequest_Open{Open: r.feed},
		Resume:  &rpc.Resume{Attachment: attachment, Received: received, Acknowledged: r.acked},
	})
	for _, m := range r.marks {
		_ = stream.Send(&rpc.ReadRequest{Request: &rpc.ReadRequest_Mark{Mark: m}})
	}
	if r.closed.Load() {
		_ = stream.CloseSend()
	}
	return stream, nil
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
		return format.Errorf(syscall.EINVAL,
			"feed %s: cannot acknowledge entry %d, which has not been read", format.Quote(r.feed), seq)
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

// send passes a request to the server, and notes what a restart would have to repeat. It
// reports false if the Reader is closed.
func (r *Reader) send(request *rpc.ReadRequest) bool {
	r.sending.Lock()
	defer r.sending.Unlock()
	if r.closed.Load() {
		return false
	}
	r.acked = max(r.acked, request.GetAck())
	if mark, is := request.GetRequest().(*rpc.ReadRequest_Mark); is {
		r.marks = append(r.marks, mark.Mark)
	}
	_ = r.stream.Send(request) // A failure ends the stream, and only Recv learns why.
	return true
}

// receive passes batches on through a channel, so that a wait for one can end
// without ending the stream.
func (r *Reader) receive(ctx context.Context, attachment *rpc.Attachment) {
	defer close(r.batches)
	stream := r.stream // Only this goroutine changes it from here on.
	var received uint64
	// A server that is too old to hand over names no attachment.
	mayResume := attachment != nil
	for {
		batch, err := stream.Recv()
		if mayResume && rpc.IsCutOff(err) {
			mayResume = false // Until the new stream has brought something.
			if stream, err = r.reattach(ctx, attachment, received); err == nil {
				continue
			}
		}
		if err != nil {
			r.noteEnd(err)
			return
		}
		mayResume = attachment != nil
		received = max(received, batch.GetLast())
		if batch.GetMarked() {
			r.noteMarked()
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

func (r *Reader) noteEnd(err error) {
	if !errors.Is(err, io.EOF) {
		r.failure = r.client.translate(err)
	} else if !r.closed.Load() {
		r.failure = r.client.lost()
	}
}

func (r *Reader) noteMarked() {
	r.sending.Lock()
	defer r.sending.Unlock()
	r.marks = r.marks[min(1, len(r.marks)):]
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
