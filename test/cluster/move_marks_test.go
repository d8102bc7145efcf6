package cluster

import (
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// A move and a directory's rename pause all other operations, and store marks outside the pause.
func TestMarksPassDuringAPause(t *testing.T) {
	t.Parallel()
	from, to := twoVolumes(t, harness.Options{}, harness.Options{})
	sh(from, "echo new >f")
	sh(to, "echo old >f; mkdir d new")
	to.NewFileset("set", "d", "f")
	from.Lfs("mv", from.Path("f"), to.Path("f")).OK()
	sh(to, "mv -T new d")

	wantHeirs := func(when string) {
		t.Helper()
		info, err := to.Client().FilesetInfo(harness.Context(t), "set")
		harness.Check(t, err)
		var members []string
		for _, m := range info.Members {
			members = append(members, m.FID.String())
		}
		harness.WantLines(t, "the members "+when, members, []string{to.FID("d").String(), to.FID("f").String()})
	}
	wantHeirs("at once")
	to.Kill()
	to.Start()
	wantHeirs("after a kill")
}
