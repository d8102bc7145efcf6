package nats

import (
	"context"
	"errors"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/sink"
)

const (
	fetchSize = 4096
	// fetchWait is how long one request waits for a message.
	fetchWait = 2 * time.Second
	claimWait = time.Second
	// ackWait is so long because a reader asks for redelivery itself, in order.
	ackWait = 24 * time.Hour
)

var rereading = backoff.Doubling{First: 50 * time.Millisecond, Longest: 2 * time.Second}

// ReadOptions say what to read of a combined stream.
type ReadOptions struct {
	Broker *broker.Options
	Stream broker.Stream
	// Durable names the place that the broker keeps, and Subjects select the messages.
	Durable  string
	Subjects []string
	// Peek leaves that place as it is.
	Peek bool
	// Drain ends the reading at what the stream held when it began.
	Drain bool
	Notef func(format string, args ...any)
}

// Message is a message with its number in the stream.
type Message struct {
	jetstream.Msg
	Sequence uint64
}

// Reader reads a stream in order. The broker would deliver what is unacknowledged again
// only after newer messages, so the Reader resets its consumer at each start and each hole.
type Reader struct {
	opts     ReadOptions
	conn     *broker.Conn
	stream   jetstream.Stream
	consumer jetstream.Consumer // nil until it is reset
	counted  uint64             // the consumer's number of the last message
	read     uint64             // the stream's number of the last message
	end      uint64             // the stream's number at which a drain ends
	reported string             // the failure that was last reported, until there is progress
}

// NewReader connects, and makes the durable consumer if need be.
func NewReader(ctx context.Context, o ReadOptions) (_ *Reader, err error) {
	r := &Reader{opts: o}
	if r.conn, err = broker.Connect(ctx, o.Broker, "feedcat "+o.Durable); err != nil {
		return nil, err
	}
	if err = r.claim(); err == nil {
		err = r.retrying(ctx, func() error { return r.open(ctx) })
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) errBusy() error {
	return format.Errorf(syscall.EBUSY, "consumer %s has a reader; name another with --durable", r.opts.Durable)
}

// claim asks whether the consumer has a reader, and then answers those who ask. The broker
// knows of one only while it waits for messages.
func (r *Reader) claim() error {
	if r.opts.Peek {
		return nil
	}
	subject := "_lfs.reader." + string(r.opts.Stream) + "." + r.opts.Durable
	if _, err := r.conn.Request(subject, nil, claimWait); err == nil {
		return r.errBusy()
	}
	answer := func(m *nats.Msg) { _ = m.Respond(nil) } // It fails only if the asker has gone.
	_, err := r.conn.Subscribe(subject, answer)
	r.conn.TolerateDenial() // A user without these subjects reads unprotected.
	return r.conn.Explain(err)
}

// Close ends the connection. It acknowledges nothing.
func (r *Reader) Close() { r.conn.Close() }

func (r *Reader) open(ctx context.Context) (err error) {
	if r.stream, err = r.conn.Open(ctx, r.opts.Stream); err != nil {
		return err
	}
	r.end = r.stream.CachedInfo().State.LastSeq
	durable, err := r.stream.Consumer(ctx, r.opts.Durable)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		if r.opts.Peek {
			return nil
		}
		_, err := r.stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
			Durable: r.opts.Durable, FilterSubjects: r.opts.Subjects,
			AckPolicy: jetstream.AckAllPolicy, AckWait: ackWait, MaxAckPending: -1,
		})
		return err
	}
	if err != nil {
		return err
	}
	info := durable.CachedInfo()
	switch {
	case !r.canUse(info.Config):
		return format.Errorf(syscall.EEXIST,
			"consumer %s reads other feeds, or is another program's; name a new one with --durable", r.opts.Durable)
	case r.opts.Peek:
		r.read = info.AckFloor.Stream
	case info.NumWaiting > 0:
		return r.errBusy()
	}
	return nil
}

// canUse reports whether a consumer that exists is one that this Reader would have made.
func (r *Reader) canUse(config jetstream.ConsumerConfig) bool {
	subjects := config.FilterSubjects
	if config.FilterSubject != "" {
		subjects = []string{config.FilterSubject}
	}
	sameSubjects := slices.Equal(slices.Sorted(slices.Values(subjects)), slices.Sorted(slices.Values(r.opts.Subjects)))
	return sameSubjects && config.AckPolicy == jetstream.AckAllPolicy
}

// retrying calls try until it succeeds, or fails in a way that time will not cure.
func (r *Reader) retrying(ctx context.Context, try func() error) error {
	var limit sink.RetryLimit
	for failures := 1; ; failures++ {
		err := r.conn.Explain(try())
		if lasting := limit.Check(markForRetry(err), time.Now()); lasting != nil {
			return lasting
		}
		// A connection is closed only once the library has stopped reconnecting.
		if !errors.Is(err, syscall.ENOTCONN) || r.conn.IsClosed() || ctx.Err() != nil {
			if err == nil && r.reported != "" {
				r.reported = ""
				r.opts.Notef("stream %s is being read again", r.opts.Stream)
			}
			return err
		}
		r.consumer = nil
		if err.Error() != r.reported {
			r.reported = err.Error()
			r.opts.Notef("%s; trying again", r.reported)
		}
		if err := rereading.Wait(ctx, failures); err != nil {
			return err
		}
	}
}

// rewind gets a consumer that delivers all that is unacknowledged, in order.
func (r *Reader) rewind(ctx context.Context) (err error) {
	r.counted = 0
	if r.opts.Peek {
		r.consumer, err = r.stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
			FilterSubjects: r.opts.Subjects, AckPolicy: jetstream.AckNonePolicy,
			InactiveThreshold: time.Minute, Replicas: 1, MemoryStorage: true,
			DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: r.read + 1,
		})
		return err
	}
	consumer, err := r.stream.Consumer(ctx, r.opts.Durable)
	if errors.Is(err, jetstream.ErrConsumerNotFound) || errors.Is(err, jetstream.ErrStreamNotFound) {
		return format.Errorf(syscall.ENOENT,
			"consumer %s of stream %s has been deleted", r.opts.Durable, r.opts.Stream)
	}
	if err == nil {
		_, err = r.stream.ResetConsumer(ctx, r.opts.Durable)
	}
	if err == nil {
		r.consumer = consumer
	}
	return err
}

// Next waits for messages, and returns at most so many. After a drain it gives io.EOF.
func (r *Reader) Next(ctx context.Context, most int) (messages []Message, err error) {
	for drained := false; len(messages) == 0; {
		if drained || (r.opts.Drain && r.read >= r.end) {
			return nil, io.EOF
		}
		err := r.retrying(ctx, func() (err error) {
			if r.consumer == nil {
				err = r.rewind(ctx)
			}
			if err == nil {
				messages, drained, err = r.fetch(ctx, min(most, fetchSize))
			}
			return err
		})
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
	}
	return messages, nil
}

func (r *Reader) fetch(ctx context.Context, most int) (messages []Message, drained bool, err error) {
	batch, err := r.consumer.FetchNoWait(most)
	if err != nil {
		return nil, false, err
	}
	before := r.counted
	messages, drained = r.take(batch)
	if r.counted != before || r.consumer == nil {
		return messages, drained, nil // A failure shows again at the next request.
	}
	// Nothing may mean that messages were lost on their way, which only the consumer knows.
	info, err := r.consumer.Info(ctx)
	switch {
	case err != nil:
		return nil, false, err
	case info.Delivered.Consumer != r.counted:
		r.consumer = nil
		return nil, false, nil
	case r.opts.Drain:
		return nil, info.NumPending == 0, nil
	}
	if batch, err = r.consumer.Fetch(1, jetstream.FetchMaxWait(fetchWait)); err == nil {
		messages, drained = r.take(batch)
	}
	return messages, drained, err
}

// take keeps the messages that follow on from the last one.
func (r *Reader) take(batch jetstream.MessageBatch) (messages []Message, drained bool) {
	for m := range batch.Messages() {
		if r.consumer == nil || drained {
			continue // The rest of the batch is read only to be dropped.
		}
		meta, err := m.Metadata()
		switch {
		case err != nil || meta.Sequence.Consumer != r.counted+1:
			r.consumer = nil
		case r.opts.Drain && meta.Sequence.Stream > r.end:
			r.counted++
			r.end = r.read
			drained = true
		default:
			r.counted++
			if meta.Sequence.Stream > r.read {
				r.read = meta.Sequence.Stream
				messages = append(messages, Message{Msg: m, Sequence: r.read})
			}
		}
	}
	return messages, drained
}

// Ack makes the broker remember that a message and all before it have been read.
func (r *Reader) Ack(ctx context.Context, m Message) error {
	if r.opts.Peek {
		return nil
	}
	// A signal must not lose the acknowledgement of what is written already.
	brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), broker.Timeout)
	defer cancel()
	if m.DoubleAck(brief) == nil {
		return nil
	}
	r.consumer = nil
	return r.retrying(ctx, func() error {
		_, err := r.stream.ResetConsumerToSequence(ctx, r.opts.Durable, m.Sequence+1)
		return err
	})
}
