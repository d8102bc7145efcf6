package changelog

// The bodies of the log's records, little-endian:
//
//	intent, entry  u64 the intent that it settles, or 0
//	               u64 the previous entry about this FID, or 0 if unknown; a value
//	                   below 65536 counts records back
//	               u32 number of targets, u32 zero
//	               each target: u32 consumer, u32 flags to add, u64 number (0 in an intent)
//	               the entry in the feed file's form
//	settled        u64 an intent that left no entry
//	ack            u32 consumer, u32 zero, u64 acknowledged, u64 cursor, u64 expired
//	commit         u64 epoch, u64 the first record that it does not cover, u64 horizon
//	checkpoint     JSON, after its u32 length
//	image          u64 epoch, u32 length, u32 zero, and the bytes that undo gave

import (
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

const (
	recIntent llog.Type = 0x10660001 + iota
	recEntry
	recSettled
	recAck
	recCommit
	recCheckpoint
	recImage
)

const (
	eventHeadSize = 24
	targetSize    = 16
)

var le = binary.LittleEndian

// target is one consumer's view of an event.
type target struct {
	consumer *Consumer // nil in a record that was read
	id       ConsumerID
	flags    format.Flags
	seq      format.Seq
}

func appendEvent(b []byte, settles Intent, previous llog.Address, targets []target, e *format.Entry) []byte {
	b = le.AppendUint64(b, uint64(settles))
	b = le.AppendUint64(b, uint64(previous))
	b = le.AppendUint64(b, uint64(len(targets)))
	for _, t := range targets {
		b = le.AppendUint32(b, uint32(t.id))
		b = le.AppendUint32(b, uint32(t.flags))
		b = le.AppendUint64(b, uint64(t.seq))
	}
	return e.Append(b)
}

// storedEvent is the body of an intent or an entry.
type storedEvent struct {
	settles  Intent
	previous llog.Address
	targets  []byte
	raw      format.Raw
}

func badRecord(r llog.Record, cause string) error {
	return &llog.Damage{File: r.Address.Log().FileName(), Offset: r.Offset, Cause: cause}
}

func decodeEvent(r llog.Record) (storedEvent, error) {
	b := r.Body
	if len(b) < eventHeadSize || int(le.Uint32(b[16:])) > (len(b)-eventHeadSize)/targetSize {
		return storedEvent{}, badRecord(r, "its consumers overrun the record")
	}
	end := eventHeadSize + int(le.Uint32(b[16:]))*targetSize
	raw, _, err := format.Split(b[end:])
	if err != nil {
		return storedEvent{}, badRecord(r, err.Error())
	}
	ev := storedEvent{
		settles:  Intent(le.Uint64(b)),
		previous: llog.Address(le.Uint64(b[8:])),
		targets:  b[eventHeadSize:end],
		raw:      raw,
	}
	if ev.previous != 0 && ev.previous.Log() == 0 {
		ev.previous = r.Address - ev.previous
	}
	return ev, nil
}

// decodeEntry is decodeEvent for callers that need the entry's fields.
func decodeEntry(r llog.Record, e *format.Entry) (storedEvent, error) {
	ev, err := decodeEvent(r)
	if err != nil {
		return ev, err
	}
	if err := ev.raw.Decode(e); err != nil {
		return ev, badRecord(r, err.Error())
	}
	return ev, nil
}

func (ev storedEvent) count() int { return len(ev.targets) / targetSize }

func (ev storedEvent) target(i int) target {
	b := ev.targets[i*targetSize:]
	return target{
		id:    ConsumerID(le.Uint32(b)),
		flags: format.Flags(le.Uint32(b[4:])),
		seq:   format.Seq(le.Uint64(b[8:])),
	}
}

func (ev storedEvent) find(id ConsumerID) (target, bool) {
	for i := range ev.count() {
		if ConsumerID(le.Uint32(ev.targets[i*targetSize:])) == id {
			return ev.target(i), true
		}
	}
	return target{}, false
}

func appendWords(b []byte, words ...uint64) []byte {
	for _, w := range words {
		b = le.AppendUint64(b, w)
	}
	return b
}

// decodeWords reads the body of a settled, ack or commit record.
func decodeWords(r llog.Record, n int) (words [4]uint64, err error) {
	if len(r.Body) < 8*n {
		return words, badRecord(r, "the record is too short")
	}
	for i := range n {
		words[i] = le.Uint64(r.Body[8*i:])
	}
	return words, nil
}

func decodeSettled(r llog.Record) (Intent, error) {
	w, err := decodeWords(r, 1)
	return Intent(w[0]), err
}

// ack is the body of an acknowledgement. Its fields replace those of the Position.
type ack struct {
	id      ConsumerID
	acked   format.Seq
	cursor  llog.Address
	expired uint64
}

func (a ack) append(b []byte) []byte {
	return appendWords(b, uint64(a.id), uint64(a.acked), uint64(a.cursor), a.expired)
}

func decodeAck(r llog.Record) (ack, error) {
	w, err := decodeWords(r, 4)
	return ack{id: ConsumerID(w[0]), acked: format.Seq(w[1]), cursor: llog.Address(w[2]), expired: w[3]}, err
}

// commit is the body of a commit record.
type commit struct {
	epoch   format.Epoch
	through llog.Address // the first record that it does not cover
	horizon format.Time  // every change before this time is in a record that it covers
}

func (c commit) append(b []byte) []byte {
	return appendWords(b, uint64(c.epoch), uint64(c.through), uint64(c.horizon))
}

func decodeCommit(r llog.Record) (commit, error) {
	w, err := decodeWords(r, 3)
	return commit{epoch: format.Epoch(w[0]), through: llog.Address(w[1]), horizon: format.Time(w[2])}, err
}

func (cp *checkpoint) append(b []byte) []byte {
	text, _ := json.Marshal(cp) // It holds only numbers and booleans.
	return append(le.AppendUint32(b, uint32(len(text))), text...)
}

func decodeCheckpoint(r llog.Record) (*checkpoint, error) {
	c := &checkpoint{address: r.Address}
	if len(r.Body) < 4 || int(le.Uint32(r.Body)) > len(r.Body)-4 {
		return nil, badRecord(r, "the checkpoint overruns its record")
	}
	if err := json.Unmarshal(r.Body[4:4+le.Uint32(r.Body)], c); err != nil {
		return nil, badRecord(r, fmt.Sprintf("bad checkpoint: %v", err))
	}
	return c, nil
}
