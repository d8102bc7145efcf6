// Package nats publishes a feed to a JetStream stream, each entry once and in order.
//
// The stream itself is the cursor: its last message of a feed says where to go on. Entries
// go in atomic batches, each on condition that this message is still the last. So a batch
// whose answer was lost can be sent again however much later, and none leaves a hole.
//
// Reader is the other direction: it reads such a stream in order, for 'feedcat --url'.
package nats

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/sink"
)

// Destination is a stream.
type Destination struct {
	Broker *broker.Options
	Stream broker.Stream
	// Copies is how many servers hold the stream if it has to be made; 0 is the default.
	Copies int
	// Interval is the least time between batches that are not full. A batch costs the
	// broker as much as fifty entries do.
	Interval time.Duration
}

// Deliver publishes a feed until it is drained or destroyed, or ctx ends.
func Deliver(ctx context.Context, source sink.Source, to Destination) error {
	host, _ := os.Hostname() // If this fails, entries name no host.
	var diverged, connected bool
	size := &batchSize{limit: defaultBatchLimit, current: defaultBatchLimit}
	return sink.Follow(ctx, source, func(ctx context.Context, s *sink.Session) error {
		// Each session has a connection of its own, so no answer of an earlier one can reach it.
		conn, err := broker.Connect(ctx, to.Broker, "lfs sink nats "+source.Volume.Name+"/"+source.Feed)
		if sink.IsTemporary(err) && source.Drain && !connected {
			return sink.MaybeTemporary(err) // Whoever waits for a drain wants to hear of a wrong address.
		}
		if err != nil {
			return markForRetry(err)
		}
		defer conn.Close()
		connected = true
		p := &publisher{
			to: to, conn: conn, session: s, notef: source.Notef, diverged: diverged, size: size,
			origin:     format.Origin{Host: host, Volume: s.Info.Volume, Feed: s.Info.Name, FeedUUID: s.Info.UUID},
			maxPayload: int(conn.MaxPayload()), taken: map[format.Type]bool{},
		}
		if err = p.resume(ctx); err == nil {
			err = p.run(ctx)
		}
		diverged = p.diverged
		return markForRetry(err)
	})
}

// resume finds the feed's last message.
func (p *publisher) resume(ctx context.Context) error {
	stream, err := p.conn.OpenOrMake(ctx, p.to.Stream, p.to.Copies)
	if err != nil {
		return err
	}
	p.config = stream.CachedInfo().Config
	if err := checkConfig(p.config); err != nil {
		return err
	}
	info := p.session.Info
	p.subjects = p.to.Stream.Subject(info.Volume, info.Name, "", info.UUID)
	for t := range p.byType {
		p.byType[t] = p.to.Stream.Subject(info.Volume, info.Name, format.Type(t).String(), info.UUID)
	}
	// The volume may have had another name.
	last, err := p.lastOf(ctx, stream, p.to.Stream.Subject("", "", "", info.UUID))
	if last == nil {
		return err
	}
	e, _, err := format.ParseJSON(last.Data)
	if err != nil {
		return format.Errorf(syscall.EBADMSG,
			"message %d of stream %s has the feed's subject, but is no entry; delete it", last.Sequence, p.to.Stream)
	}
	p.previous = e.Seq
	if !p.diverged && e.Seq <= info.LastSeq {
		p.repeated = &e
	}
	if last, err = p.lastOf(ctx, stream, p.subjects); last != nil {
		p.last = last.Sequence
	}
	return err
}

// lastOf returns nil if there is no message. An answer that is out of date fails the next batch.
func (p *publisher) lastOf(ctx context.Context, stream jetstream.Stream, subjects string) (*jetstream.RawStreamMsg, error) {
	m, err := stream.GetLastMsgForSubject(ctx, subjects)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	return m, p.conn.Explain(err)
}
