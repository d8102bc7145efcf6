package fileset

import (
	"testing"

	"github.com/llfeed/llfeed/format"
)

func TestATakeoverIsPreparedUntilItsFilesOrMarksChange(t *testing.T) {
	v := newVolume(t, "f", "f.tmp", "other")
	v.add("f")
	replaced := v.files.FID("f")
	heir := v.files.FID("f.tmp")
	other := v.files.FID("other")
	want := func(what string, takeover *Takeover, replaced, heir format.FID, prepared bool) {
		t.Helper()
		if got := v.sets.IsPrepared(takeover, replaced, heir); got != prepared {
			t.Errorf("%s: prepared is %v", what, got)
		}
	}
	want("a free name", nil, format.FID{}, heir, true)
	want("a file with no marks", nil, other, heir, true)
	want("a member", nil, replaced, heir, false)

	takeover, err := v.sets.PrepareTakeover(replaced, heir)
	check(t, err)
	want("nothing has changed", takeover, replaced, heir, true)
	want("the name is free", takeover, format.FID{}, heir, false)
	want("another file has the name", takeover, other, heir, false)
	want("another file is the heir", takeover, replaced, other, false)
	v.add("f.tmp")
	want("the heir has been added", takeover, replaced, heir, false)

	check(t, v.sets.EndTakeover(takeover))
	v.want("f", "f.tmp")
}
