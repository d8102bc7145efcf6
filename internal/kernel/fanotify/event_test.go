package fanotify

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func encodeEvent(mask Mask, pid int32, records ...[]byte) []byte {
	body := slices.Concat(records...)
	b := native.AppendUint32(nil, uint32(headerSize+len(body)))
	b = append(b, unix.FANOTIFY_METADATA_VERSION, 0)
	b = native.AppendUint16(b, headerSize)
	b = native.AppendUint64(b, uint64(mask))
	b = native.AppendUint32(b, ^uint32(0))
	b = native.AppendUint32(b, uint32(pid))
	return append(b, body...)
}

// encodeRecord pads the record to a multiple of four bytes, as the kernel does.
func encodeRecord(kind byte, body []byte) []byte {
	body = append(body, make([]byte, -len(body)&3)...)
	b := native.AppendUint16([]byte{kind, 0}, uint16(recordHeaderSize+len(body)))
	return append(b, body...)
}

func handleRecord(kind byte, handle, name string) []byte {
	const fsid, handleType = 0xf51d, 1
	b := native.AppendUint64(nil, fsid)
	b = native.AppendUint32(b, uint32(len(handle)))
	b = native.AppendUint32(b, handleType)
	b = append(b, handle...)
	if name != "" {
		b = append(b, name+"\x00"...)
	}
	return encodeRecord(kind, b)
}

func fileRecord(handle string) []byte { return handleRecord(unix.FAN_EVENT_INFO_TYPE_FID, handle, "") }

func nameRecord(dir, name string) []byte {
	return handleRecord(unix.FAN_EVENT_INFO_TYPE_DFID_NAME, dir, name)
}

func pidfdRecord(fd int32) []byte {
	return encodeRecord(unix.FAN_EVENT_INFO_TYPE_PIDFD, native.AppendUint32(nil, uint32(fd)))
}

func renameEvent() []byte {
	return encodeEvent(Rename, 7,
		handleRecord(unix.FAN_EVENT_INFO_TYPE_OLD_DFID_NAME, "dir1", "old"),
		handleRecord(unix.FAN_EVENT_INFO_TYPE_NEW_DFID_NAME, "dir2", "newer"),
		fileRecord("file"), pidfdRecord(9))
}

func describe(e Event) string {
	text := fmt.Sprintf("%v pid %d pidfd %d", e.Mask, e.PID, e.Pidfd)
	if e.File.IsSet() {
		text += fmt.Sprintf(" file %d:%s", e.File.Type, e.File.Bytes)
	}
	if e.Link.Dir.IsSet() {
		text += fmt.Sprintf(" link %s/%s", e.Link.Dir.Bytes, e.Link.Name)
	}
	if e.Target.Dir.IsSet() {
		text += fmt.Sprintf(" target %s/%s", e.Target.Dir.Bytes, e.Target.Name)
	}
	return text
}

func TestDecode(t *testing.T) {
	cases := []struct {
		event []byte
		want  string
	}{
		{renameEvent(), "rename pid 7 pidfd 9 file 1:file link dir1/old target dir2/newer"},
		{
			encodeEvent(Create|Modify|CloseWrite, 7, nameRecord("dir1", "a \xff\n"), fileRecord("a longer one")),
			"create|modify|close_write pid 7 pidfd -1 file 1:a longer one link dir1/a \xff\n",
		},
		{encodeEvent(MovedTo, 8, nameRecord("dir1", "...")), "moved_to pid 8 pidfd -1 link dir1/..."},
		{encodeEvent(Attrib|OnDir, 7, nameRecord("dir1", ".")), "attrib|ondir pid 7 pidfd -1 file 1:dir1"},
		{
			encodeEvent(DeleteSelf, 0, fileRecord("file"), pidfdRecord(unix.FAN_EPIDFD)),
			"delete_self pid 0 pidfd -2 file 1:file",
		},
		{
			encodeEvent(Open, 7, encodeRecord(200, []byte("from a newer kernel")), fileRecord("file")),
			"open pid 7 pidfd -1 file 1:file",
		},
		{encodeEvent(Overflow, 0), "overflow pid 0 pidfd -1"},
	}
	var buffer []byte
	for _, c := range cases {
		buffer = append(buffer, c.event...)
	}
	for _, c := range cases {
		e, rest, err := Decode(buffer)
		if got := describe(e); got != c.want || err != nil {
			t.Errorf("got %q and the error %v, want %q", got, err, c.want)
		}
		buffer = rest
	}
	if len(buffer) != 0 {
		t.Errorf("%d bytes are left", len(buffer))
	}
}

func TestDecodeRefusesATruncatedEvent(t *testing.T) {
	event := renameEvent()
	for size := range len(event) {
		if _, _, err := Decode(event[:size:size]); !errors.Is(err, ErrMalformed) {
			t.Errorf("the first %d bytes give the error %v", size, err)
		}
	}
}

func TestDecodeSurvivesAnyWrongByte(t *testing.T) {
	for at := range renameEvent() {
		event := slices.Clip(renameEvent())
		for value := range 256 {
			event[at] = byte(value)
			if _, rest, _ := Decode(event); len(rest) >= len(event) {
				t.Fatalf("with %d at offset %d a reader would never get on", value, at)
			}
		}
	}
}

func TestDecodeAllocatesNothing(t *testing.T) {
	event := renameEvent()
	if count := testing.AllocsPerRun(10, func() { _, _, _ = Decode(event) }); count != 0 {
		t.Errorf("an event takes %v allocations", count)
	}
}

// A pipe stands in for the group, since making one needs root.
func TestReadSaysWhetherTheQueueWasEmpty(t *testing.T) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_NONBLOCK|unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pipe[1])
	group := Group(pipe[0])
	defer group.Close()
	buf := make([]byte, 2*maxEventSize)
	for queued, want := range map[int]bool{0: true, maxEventSize: true, maxEventSize + 1: false} {
		if _, err := unix.Write(pipe[1], make([]byte, queued)); err != nil {
			t.Fatal(err)
		}
		events, emptied, err := group.Read(buf)
		if len(events) != queued || emptied != want || err != nil {
			t.Errorf("%d queued bytes give %d, emptied %v and the error %v", queued, len(events), emptied, err)
		}
	}
}
