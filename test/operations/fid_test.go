package operations

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

func TestFlagsOfTheFIDCommands(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Mkdir("d")
		v.Touch("a", "gone")
		v.Link("a", "d/b c")
		v.Symlink("a", "s")
		expand := strings.NewReplacer("$V", v.Dir, "$TOP", v.FID(".").String(), "$D", v.FID("d").String(),
			"$A", v.FID("a").String(), "$S", v.FID("s").String(), "$GONE", v.FID("gone").String()).Replace
		v.Remove("gone")
		for _, c := range []struct {
			line, stdout string
			errno        unix.Errno
		}{
			{"path2fid $V/a", "$A\n", 0},
			{"path2fid $V/s $V/gone $V/d", "$V/s: $S\n$V/d: $D\n", unix.ENOENT},
			{"path2fid --parents $V/a", "$TOP/a\t$D/b c\n", 0},
			{"fid2path $V $A $S", "$V/a\n$V/d/b c\n$V/s\n", 0},
			{"fid2path vol $A", "a\nd/b c\n", 0},
			{"fid2path -f vol $A", "$A a\n$A d/b c\n", 0},
			{"fid2path -n $V $A", "a\nb c\n", 0},
			{"fid2path -l 1 $V $A", "$V/d/b c\n", 0},
			{"fid2path -0 vol $A", "a\x00d/b c\x00", 0},
			{"fid2path vol $GONE 0x1:bad $D", "d\n", unix.ENOENT},
			{"fid2path vol 0x1:bad $GONE $D", "d\n", unix.EINVAL},
		} {
			r := v.Lfs(strings.Fields(expand(c.line))...)
			if r.Stdout != expand(c.stdout) || r.Code != int(c.errno) {
				t.Errorf("want status %d and %q from %v", c.errno, expand(c.stdout), r)
			}
		}
	})
}
