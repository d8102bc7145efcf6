package nats

import (
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/sink"
)

// defaultBatchLimit is that of a broker that sets none.
const defaultBatchLimit = 1000

// batchSize learns how many messages a batch can have. It outlasts a session.
//
// A broker tells of its limit only by refusing a batch. And it answers only a batch's last
// message, so whatever is wrong with an earlier one shows as an incomplete batch. So each
// such failure halves the size, until a batch fits or is one message with its own error.
type batchSize struct {
	limit   int // the most that the broker may take
	current int
}

func (b *batchSize) succeeded() { b.current = min(2*b.current, b.limit) }

// refused adapts to the failure of a batch of sent messages, and reports whether the limit has fallen.
func (b *batchSize) refused(refusal *jetstream.APIError, sent int) bool {
	half := max(sent/2, 1)
	switch refusal.ErrorCode {
	case broker.CodeBatchIncomplete, broker.CodeStoreFailed:
		b.current = half
	case broker.CodeBatchTooLarge:
		// The description ends with the limit. Halving finds one too, should that change.
		_, number, _ := strings.Cut(refusal.Description, ": ")
		_, err := fmt.Sscan(number, &b.limit)
		plausible := err == nil && b.limit >= 1 && b.limit < sent
		if !plausible {
			b.limit = half
		}
		b.current = b.limit
		return sent > 1
	}
	return false
}

// markForRetry marks those of the broker's refusals that may pass, so that a sink retries them for a while.
func markForRetry(err error) error {
	if broker.IsMaybeTemporary(err) {
		return sink.MaybeTemporary(err)
	}
	return err
}

// checkConfig refuses a stream that cannot take the sink's batches or keep its place.
func checkConfig(cfg jetstream.StreamConfig) error {
	switch {
	case cfg.Sealed:
		return format.Errorf(syscall.EROFS, "stream %s is sealed, and takes no more messages", cfg.Name)
	case !cfg.AllowAtomicPublish:
		return format.Errorf(syscall.EOPNOTSUPP,
			"stream %s does not allow atomic batches; set its allow_atomic", cfg.Name)
	case cfg.Retention != jetstream.LimitsPolicy:
		return format.Errorf(syscall.EOPNOTSUPP,
			"stream %s drops messages once they are read, which would lose the sink's place; give it limits retention",
			cfg.Name)
	case cfg.NoAck:
		return format.Errorf(syscall.EOPNOTSUPP,
			"stream %s does not acknowledge messages; clear its no_ack", cfg.Name)
	}
	return nil
}

// subjectMatches reports whether a subject without wildcards is one of a pattern's.
func subjectMatches(pattern, subject string) bool {
	tokens := strings.Split(subject, ".")
	for _, want := range strings.Split(pattern, ".") {
		switch {
		case len(tokens) == 0:
			return false
		case want == ">":
			return true
		case want != "*" && want != tokens[0]:
			return false
		}
		tokens = tokens[1:]
	}
	return len(tokens) == 0
}

const (
	// headerRoom is the most that the headers of a message take, less the stream's name and subjects.
	headerRoom = 240
	// roomForAnyEntry is more than the JSON of the longest paths, escaped, takes.
	roomForAnyEntry = 1 << 20
)

// publishable returns how many of the entries, from the first on, the stream can take. If
// that is none it says why. An entry is never cut or left out, so that ends the sink.
func (p *publisher) publishable(entries []format.Entry) (int, error) {
	for i := range entries {
		if err := p.checkEntry(&entries[i]); err != nil {
			if i > 0 {
				return i, nil
			}
			return 0, err
		}
	}
	return len(entries), nil
}

func (p *publisher) checkEntry(e *format.Entry) error {
	if !p.taken[e.Type] {
		subject := p.subjectOf(e)
		takes := func(pattern string) bool { return subjectMatches(pattern, subject) }
		if !slices.ContainsFunc(p.config.Subjects, takes) {
			return format.Errorf(syscall.EOPNOTSUPP,
				"stream %s does not take the subject %s; add %s to its subjects",
				p.to.Stream, subject, p.to.Stream.Subject("", "", "", ""))
		}
		p.taken[e.Type] = true
	}
	limit := p.maxPayload
	setting := "the broker's max_payload"
	if size := int(p.config.MaxMsgSize); size > 0 && size < limit {
		limit = size
		setting = "the max_msg_size of stream " + string(p.to.Stream)
	}
	if limit >= roomForAnyEntry {
		return nil
	}
	p.line = p.origin.AppendJSON(p.line[:0], e)
	if size := len(p.line) + headerRoom + len(p.to.Stream) + len(p.subjects); size > limit {
		return format.Errorf(syscall.EMSGSIZE,
			"entry %d of feed %s needs a message of %d bytes, and %s is %d; raise that",
			e.Seq, format.Quote(p.origin.Feed), size, setting, limit)
	}
	return nil
}
