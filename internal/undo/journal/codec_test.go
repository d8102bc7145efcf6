package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/entrytest"
	"github.com/llfeed/llfeed/internal/fileset"
)

func sampleRecord() *Record {
	dir, file := format.FID{Seq: 2, OID: 3}, format.FID{Seq: 1 << 40, OID: 5}
	return &Record{
		RecordHead: RecordHead{Time: 7, Previous: 6, Segment: 9, Bytes: 4096},
		Epoch:      11,
		By:         Origin{Caller: format.UnknownCaller()},
		Sets:       []fileset.ID{0, 4},
		Names:      []NameImage{{NameHead{Dir: dir, Before: file, Flags: Parks}, "\xff\n"}, {NameHead{Dir: dir, After: file}, "b"}},
		Files: []FileImage{{FileHead: FileHead{FID: dir}}, {
			FileHead: FileHead{
				FID: file, Dir: dir, Ctime: 5, Links: 2, Born: 10, Xattrs: Extent{0, 12, 8192}, Flags: HasXattrs,
				Attrs: Attributes{0o100644, 1, 2, 1 << 33, format.FileTime{Sec: -1, Nsec: 3}, format.FileTime{Sec: 4}},
			},
			Name: "a", Extents: []Extent{{0, 4096, 0}, {4096, 1 << 32, Hole}},
		}},
	}
}

func TestRecordRoundTrip(t *testing.T) {
	want := sampleRecord()
	encoded := want.Encode()
	if got, err := Decode(want.Epoch, encoded); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
	for n := range encoded {
		if _, err := Decode(want.Epoch, encoded[:n]); !errors.Is(err, syscall.EBADMSG) {
			t.Fatalf("the first %d bytes gave %v", n, err)
		}
	}
}

func TestAnOriginFollowsTheImages(t *testing.T) {
	want := sampleRecord()
	plain := want.Encode()
	want.By = Origin{format.Caller{UID: 1, GID: 2, PID: 3, Comm: "vi"}, 4, 5}
	encoded := want.Encode()
	if got, err := Decode(want.Epoch, encoded); err != nil || !reflect.DeepEqual(got, want) || !bytes.HasPrefix(encoded, plain) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestFieldsAreStoredAsDeclared(t *testing.T) {
	r := sampleRecord()
	got := r.Encode()
	var want bytes.Buffer
	for _, part := range []any{
		r.RecordHead, r.Sets, r.Names[0].NameHead, []byte(r.Names[0].Name), r.Names[1].NameHead, []byte(r.Names[1].Name),
		r.Files[0].FileHead, r.Files[1].FileHead, []byte(r.Files[1].Name), r.Files[1].Extents,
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
	got := [...]int{binary.Size(RecordHead{}), binary.Size(NameHead{}), binary.Size(FileHead{}), binary.Size(Extent{})}
	if want := [...]int{40, 52, 128, 24}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add(sampleRecord().Encode())
	f.Add(bytes.Repeat([]byte{0xff}, 200))
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := Decode(1, b)
		if err != nil {
			return
		}
		r.By.Caller.Cap = 0 // Its item may stand anywhere among others that are passed over.
		if !bytes.HasPrefix(b, r.Encode()) {
			t.Errorf("%x is encoded again as %x", b, r.Encode())
		}
	})
}

func TestARecordKeepsEveryFieldOfItsCaller(t *testing.T) {
	want := sampleRecord()
	want.By = Origin{Caller: entrytest.Full().Caller, Cookie: 1}
	if got, err := Decode(want.Epoch, want.Encode()); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}
