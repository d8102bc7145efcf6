package crash

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

// newDurable makes a volume whose directory survives a power failure.
func newDurable(t *testing.T, opts harness.Options) *harness.Volume {
	t.Helper()
	v := harness.New(t, opts)
	dir, err := os.Open(opts.FS.Dir)
	harness.Check(t, err)
	defer dir.Close()
	harness.Check(t, unix.Syncfs(int(dir.Fd())))
	return v
}
