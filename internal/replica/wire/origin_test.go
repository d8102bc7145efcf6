package wire

import (
	"reflect"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/entrytest"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

func TestAnOriginKeepsEveryFieldOfItsCaller(t *testing.T) {
	want := journal.Origin{Caller: entrytest.Full().Caller, Cookie: 1}
	if got := OriginOf(OriginMessage(want)); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestACallerThatIsCutShortIsUnknown(t *testing.T) {
	x := OriginMessage(journal.Origin{Caller: entrytest.Full().Caller})
	x.Items = x.Items[:len(x.Items)-1]
	if got := OriginOf(x).Caller; !reflect.DeepEqual(got, format.UnknownCaller()) {
		t.Errorf("got %+v", got)
	}
}
