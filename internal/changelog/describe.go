package changelog

import (
	"fmt"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Description is a record, decoded for an administrator.
type Description struct {
	Kind   string
	Detail string
	Entry  *format.Entry // of an intent or an entry
}

// Describe decodes any record of the log, and so verifies its body.
func Describe(r llog.Record) (Description, error) {
	switch r.Type {
	case llog.TypePadding:
		return Description{Kind: "cancelled"}, nil
	case llog.TypeLost:
		return Description{Kind: "lost"}, nil
	case recIntent, recEntry:
		return describeEvent(r)
	case recImage:
		epoch, image, err := decodeImage(r)
		return Description{Kind: "undo", Detail: fmt.Sprintf("epoch=%d bytes=%d", epoch, len(image))}, err
	case recSettled:
		intent, err := decodeSettled(r)
		return Description{Kind: "settled", Detail: fmt.Sprintf("intent=%v", llog.Address(intent))}, err
	case recAck:
		a, err := decodeAck(r)
		detail := fmt.Sprintf("consumer=%d acked=%d cursor=%v expired=%d", a.id, a.acked, a.cursor, a.expired)
		return Description{Kind: "ack", Detail: detail}, err
	case recCommit:
		c, err := decodeCommit(r)
		return Description{Kind: "commit", Detail: fmt.Sprintf("epoch=%d before=%v", c.epoch, c.through)}, err
	case recCheckpoint:
		c, err := decodeCheckpoint(r)
		if err != nil {
			return Description{}, err
		}
		detail := fmt.Sprintf("consumers=%d intents=%d", len(c.Consumers), len(c.Intents))
		return Description{Kind: "checkpoint", Detail: detail}, nil
	}
	return Description{}, badRecord(r, fmt.Sprintf("unknown record type %#x", uint32(r.Type)))
}

func describeEvent(r llog.Record) (Description, error) {
	d := Description{Kind: "entry", Entry: &format.Entry{}}
	ev, err := decodeEntry(r, d.Entry)
	if err != nil {
		return Description{}, err
	}
	targets := make([]string, ev.count())
	for i := range targets {
		t := ev.target(i)
		targets[i] = fmt.Sprint(t.id)
		if t.seq != 0 {
			targets[i] += fmt.Sprintf(":%d", t.seq)
		}
	}
	d.Detail = "consumers=" + strings.Join(targets, ",")
	if r.Type == recIntent {
		d.Kind = "intent"
	}
	if ev.settles != 0 {
		d.Detail += fmt.Sprintf(" intent=%v", llog.Address(ev.settles))
	}
	if ev.previous != 0 {
		d.Detail += fmt.Sprintf(" previous=%v", ev.previous)
	}
	return d, nil
}
