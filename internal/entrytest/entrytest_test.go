package entrytest

import (
	"reflect"
	"testing"

	"github.com/llfeed/llfeed/format"
)

// The encodings of package format are tested here, because that imports nothing of ours.

func TestEveryFieldIsSet(t *testing.T) {
	e := Full()
	for _, f := range fieldsOf("", reflect.ValueOf(&e).Elem()) {
		if f.value.IsZero() {
			t.Errorf("%s is zero", f.path)
		}
	}
}

func TestTheBinaryFormKeepsEveryField(t *testing.T) {
	want := Full()
	var got format.Entry
	if err := format.Raw(want.Append(nil)).Decode(&got); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestJSONKeepsEveryField(t *testing.T) {
	want := Full()
	got, _, err := format.ParseJSON(want.AppendJSON(nil, "volume", "feed"))
	want.Caller.Cap = 0 // Only the binary form has it.
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestTextShowsAllButTheDetails(t *testing.T) {
	line := func(e *format.Entry) string { return string(e.AppendText(nil, format.TextOptions{})) }
	CheckCarried(t, line, "Epoch", "Caller.GID", "Caller.Cap", "Parent", "OldParent",
		"Stat.Owner", "Stat.Group", "Stat.Nlink", "Stat.Mtime", "Stat.Ctime")
}

func TestItemsKeepEveryFieldOfACallerButItsIDs(t *testing.T) {
	want := Full().Caller
	got := format.Caller{UID: want.UID, GID: want.GID}
	if err := got.DecodeItems(want.AppendItems(nil, format.Caller{})); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}
