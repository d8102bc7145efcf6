package undo

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
)

func sampleRecord() *record {
	dir, file := format.FID{Seq: 2, OID: 3}, format.FID{Seq: 1 << 40, OID: 5}
	return &record{
		recordHead: recordHead{Time: 7, Active: 6, Segment: 9, Bytes: 4096},
		epoch:      11,
		by:         Origin{Caller: format.UnknownCaller()},
		sets:       []fileset.ID{0, 4},
		names:      []nameImage{{nameHead{Dir: dir, Before: file, Flags: parks}, "\xff\n"}, {nameHead{Dir: dir, After: file}, "b"}},
		files: []fileImage{{fileHead: fileHead{FID: dir}}, {
			fileHead: fileHead{
				FID: file, Dir: dir, Ctime: 5, Links: 2, Born: 10, Xattrs: extent{0, 12, 8192}, Flags: hasXattrs,
				Attrs: Attributes{0o100644, 1, 2, 1 << 33, format.FileTime{Sec: -1, Nsec: 3}, format.FileTime{Sec: 4}},
			},
			text: "a", extents: []extent{{0, 4096, 0}, {4096, 1 << 32, hole}},
		}},
	}
}

func TestRecordRoundTrip(t *testing.T) {
	want := sampleRecord()
	encoded := want.encode()
	if got, err := decodeRecord(want.epoch, encoded); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
	for n := range encoded {
		if _, err := decodeRecord(want.epoch, encoded[:n]); !errors.Is(err, syscall.EBADMSG) {
			t.Fatalf("the first %d bytes gave %v", n, err)
		}
	}
}

func TestAnOriginFollowsTheImages(t *testing.T) {
	want := sampleRecord()
	plain := want.encode()
	want.by = Origin{format.Caller{UID: 1, GID: 2, PID: 3, Comm: "vi"}, 4, 5}
	encoded := want.encode()
	if got, err := decodeRecord(want.epoch, encoded); err != nil || !reflect.DeepEqual(got, want) || !bytes.HasPrefix(encoded, plain) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestFieldsAreStoredAsDeclared(t *testing.T) {
	r := sampleRecord()
	got := r.encode()
	var want bytes.Buffer
	for _, part := range []any{
		r.recordHead, r.sets, r.names[0].nameHead, []byte(r.names[0].text), r.names[1].nameHead, []byte(r.names[1].text),
		r.files[0].fileHead, r.files[1].fileHead, []byte(r.files[1].text), r.files[1].extents,
	} {
		if err := binary.Write(&want, binary.LittleEndian, part); err != nil {
			t.Fatal(err)
		}
	}
	if !bytes.Equal(got, want.Bytes()) {
		t.Errorf("got  %x\nwant %x", got, want.Bytes())
	}
}

// The structs are the stored format, as docs/formats.md gives it.
func TestStoredSizes(t *testing.T) {
	got := [...]int{binary.Size(recordHead{}), binary.Size(nameHead{}), binary.Size(fileHead{}), binary.Size(extent{})}
	if want := [...]int{40, 52, 128, 24}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add(sampleRecord().encode())
	f.Add(bytes.Repeat([]byte{0xff}, 200))
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, err := decodeRecord(1, b); err == nil && !bytes.HasPrefix(b, r.encode()) {
			t.Errorf("%x is encoded again as %x", b, r.encode())
		}
	})
}
