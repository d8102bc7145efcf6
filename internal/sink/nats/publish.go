package nats

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"strconv"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/sink"
)

const (
	maxBatchBytes = 4 << 20

	headerBatch    = "Nats-Batch-Id"
	headerSequence = "Nats-Batch-Sequence"
	headerCommit   = "Nats-Batch-Commit"
)

// publisher is one session's work. A batch's messages go out while the last one commits,
// and only its final message, which carries the condition, waits for that.
type publisher struct {
	to      Destination
	conn    *broker.Conn
	session *sink.Session
	notef   func(format string, args ...any)
	origin  format.Origin

	// What the broker takes.
	config     jetstream.StreamConfig
	maxPayload int
	size       *batchSize
	taken      map[format.Type]bool // the types whose subjects the stream is known to have

	subjects string // all of the feed's
	byType   [format.TypeAdmin + 1]string
	previous format.Seq // the number of the entry in the stream's last message
	// repeated is that entry, until the feed has come past it.
	repeated *format.Entry
	// diverged says that the feed has another entry by that number, so none is a repeat.
	diverged bool
	last     uint64 // the stream's number of the feed's last message
	skipped  bool   // entries have been passed over in this session
	stored   bool   // a batch of this session has been stored

	answers *nats.Subscription
	// committing is the last entry of the batch that awaits its answer, or 0.
	committing format.Seq
	sent       int       // how many messages that batch has
	due        time.Time // for the next batch, unless that is full
	line       []byte
}

func (p *publisher) run(ctx context.Context) (err error) {
	if p.answers, err = p.conn.SubscribeSync(p.conn.NewInbox()); err != nil {
		return p.conn.Explain(err)
	}
	var queue []format.Entry
	for open := true; open || len(queue) > 0; {
		if open {
			if queue, open, err = p.gather(ctx, queue); err != nil {
				return err
			}
		}
		if queue, err = p.skipRepeats(queue); err == nil && len(queue) > 0 {
			p.due = time.Now().Add(p.to.Interval)
			queue, err = p.publish(ctx, queue)
		}
		if err != nil {
			return err
		}
	}
	if err := p.confirm(ctx); err != nil {
		return err
	}
	return p.session.Err()
}

// gather adds entries until a batch is full or due, and reports whether more can come.
func (p *publisher) gather(ctx context.Context, queue []format.Entry) (_ []format.Entry, open bool, _ error) {
	for len(queue) < p.size.current {
		var due <-chan time.Time
		if len(p.session.Batches) == 0 {
			if err := p.confirm(ctx); err != nil {
				return nil, false, err
			}
		}
		if len(p.session.Batches) == 0 && len(queue) > 0 {
			due = time.After(time.Until(p.due))
		}
		select {
		case more, open := <-p.session.Batches:
			queue = append(queue, more...)
			if !open {
				return queue, false, nil
			}
		case <-due:
			return queue, true, nil
		}
	}
	return queue, true, nil
}

// skipRepeats passes over what the stream had before this session. It acknowledges that
// only on finding the stream's very last entry, as a copy of a volume has the same numbers.
func (p *publisher) skipRepeats(queue []format.Entry) ([]format.Entry, error) {
	for i := 0; i < len(queue) && p.repeated != nil; i++ {
		e := &queue[i]
		last := p.repeated
		switch {
		case e.Seq < last.Seq:
			p.skipped = true
		case e.Seq == last.Seq && e.Epoch == last.Epoch && e.Time == last.Time:
			p.repeated = nil
			return queue[i+1:], p.session.Ack(e.Seq)
		case p.skipped:
			p.diverged = true
			return nil, sink.ErrReopen
		default:
			p.repeated = nil
		}
	}
	if p.repeated != nil {
		return nil, nil
	}
	return queue, nil
}

// publish sends one batch, and returns the entries that are left.
func (p *publisher) publish(ctx context.Context, queue []format.Entry) ([]format.Entry, error) {
	count, err := p.publishable(queue[:min(len(queue), p.size.current)])
	if err != nil {
		return nil, cmp.Or(p.confirm(ctx), err)
	}
	sequence := []string{""}
	m := &nats.Msg{Header: nats.Header{headerBatch: {rand.Text()[:16]}, headerSequence: sequence}}
	bytes := 0
	for i := 0; ; i++ {
		e := &queue[i]
		p.noteJump(e)
		p.line = p.origin.AppendJSON(p.line[:0], e)
		sequence[0] = strconv.Itoa(i + 1)
		m.Subject = p.subjectOf(e)
		m.Data = p.line
		bytes += len(p.line)
		final := i+1 == count || bytes >= maxBatchBytes
		if final {
			if err := p.confirm(ctx); err != nil {
				return nil, err
			}
			p.committing = e.Seq
			p.sent = i + 1
			p.diverged = false
			p.makeCommit(m)
		}
		if err := p.conn.PublishMsg(m); err != nil || final {
			return queue[i+1:], p.conn.Explain(err)
		}
	}
}

// makeCommit makes m the last of its batch, on condition that the feed's last message in the
// stream is the one that the publisher knows.
func (p *publisher) makeCommit(m *nats.Msg) {
	m.Reply = p.answers.Subject
	m.Header.Set(headerCommit, "1")
	m.Header.Set(jetstream.ExpectedStreamHeader, string(p.to.Stream))
	m.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(p.last, 10))
	m.Header.Set(jetstream.ExpectedLastSubjSeqSubjHeader, p.subjects)
}

func (p *publisher) subjectOf(e *format.Entry) string {
	if int(e.Type) < len(p.byType) {
		return p.byType[e.Type]
	}
	return p.to.Stream.Subject(p.origin.Volume, p.origin.Feed, e.Type.String(), p.origin.FeedUUID)
}

// noteJump tells the administrator if an entry's number does not follow on from the last one's.
func (p *publisher) noteJump(e *format.Entry) {
	name := p.session.Info.Name
	if missed := (sink.Position{Seq: p.previous}).Missed(e.Seq); missed > 0 {
		p.notef("stream %s lacks %d entries of feed %s before number %d: "+
			"they expired, went to another reader, or were lost by the broker",
			p.to.Stream, missed, format.Quote(name), e.Seq)
	} else if e.Seq <= p.previous {
		p.notef("feed %s is at number %d and stream %s at %d, so it will have those numbers twice: "+
			"the volume has been restored, or a copy of it publishes too",
			format.Quote(name), e.Seq, p.to.Stream, p.previous)
	}
	p.previous = e.Seq
}

// confirm waits for the batch that is committing, if any, and acknowledges its entries.
func (p *publisher) confirm(ctx context.Context) error {
	if p.committing == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, broker.Timeout)
	defer cancel()
	m, err := p.answers.NextMsgWithContext(ctx)
	if err != nil {
		return p.conn.Explain(err)
	}
	var answer struct {
		Error    *jetstream.APIError `json:"error"`
		Stream   string              `json:"stream"`
		Sequence uint64              `json:"seq"`
	}
	switch err := json.Unmarshal(m.Data, &answer); {
	case answer.Error != nil && answer.Error.ErrorCode == broker.CodeWrongLast && p.stored:
		return sink.ErrReopen // The stream's limits have removed the last message.
	case answer.Error != nil:
		if p.size.refused(answer.Error, p.sent) {
			p.notef("the broker refuses a batch of %d messages; going on with %d at most", p.sent, p.size.limit)
			return sink.ErrReopen
		}
		return p.conn.Explain(answer.Error)
	case err != nil || answer.Stream != string(p.to.Stream) || answer.Sequence == 0:
		return sink.MaybeTemporary(format.Errorf(syscall.EPROTO,
			"what answers on the subjects of stream %s is not that stream", p.to.Stream))
	}
	p.size.succeeded()
	seq := p.committing
	p.committing = 0
	p.last = answer.Sequence
	p.stored = true
	return p.session.Ack(seq)
}
