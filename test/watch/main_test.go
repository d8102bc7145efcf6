package watch

import (
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) {
	harness.Main(m, harness.Roles{"old-kernel": execOnOldKernel, "writer": harness.WriteUntilTold})
}

func start(t *testing.T) *harness.Volume {
	t.Helper()
	return harness.Start(t, harness.Options{Mode: harness.Watch})
}

func startWithFeed(t *testing.T, mask string) (v *harness.Volume, feed string) {
	t.Helper()
	v = start(t)
	return v, v.NewFeed(format.Global, "--mask", mask)
}

// outside returns a directory next to the volume, on the same file system.
func outside(t *testing.T, v *harness.Volume) harness.Tree {
	t.Helper()
	return harness.NewTree(t, filepath.Join(v.FS.Dir, "outside"))
}

func exchange(a, b string) error {
	return unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE)
}

func hasGap(entries []format.Entry) bool {
	return slices.ContainsFunc(entries, func(e format.Entry) bool { return e.Event == format.EventGap })
}

func wantAmong(t *testing.T, got []string, want ...string) {
	t.Helper()
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("%q is missing from %.2000q", line, got)
		}
	}
}
