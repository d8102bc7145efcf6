package changelog

import (
	"errors"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// FuzzRecordBody wants any body to be either damage, or usable by recovery and reclaiming.
func FuzzRecordBody(f *testing.F) {
	e := &format.Entry{Type: format.TypeRename, Path: "/srv/b", OldPath: "/srv/a", Caller: format.Caller{Comm: "mv"}}
	cp := &checkpoint{Consumers: map[ConsumerID]Position{1: {Last: 9, Acked: 3}}, Intents: []Intent{1<<16 | 2}}
	for typ, body := range map[llog.Type][]byte{
		recIntent:     appendEvent(nil, 0, 0, []target{{id: 1}}, e),
		recEntry:      appendEvent(nil, 1<<16|2, 1, []target{{id: 1, seq: 4}, {id: 2, seq: 7}}, e),
		recSettled:    appendWords(nil, 1<<16|2),
		recAck:        ack{id: 1, acked: 4}.append(nil),
		recCommit:     commit{epoch: 5, through: 1<<16 | 9}.append(nil),
		recCheckpoint: cp.append(nil),
	} {
		f.Add(uint8(typ-recIntent), body)
		f.Add(uint8(typ-recIntent), body[:len(body)-1])
	}
	f.Fuzz(func(t *testing.T, kind uint8, body []byte) {
		record := llog.Record{Address: llog.MakeAddress(1, 5), Type: recIntent + llog.Type(kind%8), Body: body}
		d, err := Describe(record)
		if err != nil && !errors.Is(err, syscall.EBADMSG) {
			t.Fatalf("%v is not reported as damage", err)
		}
		if verified := new(Census).Verify(record); (verified == nil) != (err == nil) {
			t.Fatalf("a check says %v, and printing %v", verified, err)
		}
		pins := newPins()
		r := &recovery{epochs: &epochs{}, pins: &pins, byID: map[ConsumerID]*Consumer{1: {ID: 1}}}
		if applied := r.apply(record); err == nil && applied != nil {
			t.Fatalf("a check passes what recovery refuses: %v", applied)
		}
		if _, bad := decodeEvent(record); record.Type == recEntry && bad != nil && cp.consumed(record) {
			t.Fatal("an entry that cannot be read would be cancelled")
		}
		if d.Entry != nil {
			d.Entry.AppendJSON(d.Entry.AppendText(nil, format.TextOptions{}), "", "")
		}
	})
}
