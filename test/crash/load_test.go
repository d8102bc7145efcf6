package crash

import (
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

const workers = 4

// load is workers that fight over a few names, so that most operations meet others.
type load struct {
	v         *harness.Volume
	succeeded atomic.Int64
	stopping  atomic.Bool
	running   sync.WaitGroup
}

func startLoad(t *testing.T, v *harness.Volume, seed uint64) *load {
	l := &load{v: v}
	for worker := range uint64(workers) {
		random := rand.New(rand.NewPCG(seed, worker))
		l.running.Go(func() {
			for !l.stopping.Load() {
				if l.operate(random) == nil {
					l.succeeded.Add(1)
				}
			}
		})
	}
	t.Cleanup(func() { l.stopping.Store(true) })
	return l
}

func (l *load) operate(random *rand.Rand) error {
	dir := func() string { return l.v.Path(fmt.Sprint("d", random.IntN(4))) }
	name := func() string { return fmt.Sprint(dir(), "/n", random.IntN(6)) }
	switch random.IntN(12) {
	case 0:
		return unix.Mkdir(dir(), 0o755)
	case 1:
		return unix.Renameat2(unix.AT_FDCWD, dir(), unix.AT_FDCWD, dir(), unix.RENAME_EXCHANGE)
	case 2:
		return unix.Mkdir(name(), 0o755)
	case 3:
		return unix.Symlink("nowhere/at/all", name())
	case 4:
		return unix.Link(name(), name())
	case 5:
		return unix.Rename(name(), name())
	case 6:
		return unix.Renameat2(unix.AT_FDCWD, name(), unix.AT_FDCWD, name(), unix.RENAME_EXCHANGE)
	case 7, 8:
		return os.Remove(name())
	case 9:
		return unix.Chmod(name(), 0o700)
	}
	return harness.Append(name(), "more")
}

func (l *load) waitFor(t *testing.T, operations int) {
	t.Helper()
	harness.WaitFor(t, "the load to get on", func() bool { return l.succeeded.Load() >= int64(operations) })
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.running.Wait()
}
