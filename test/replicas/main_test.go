package replicas

import (
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) {
	harness.Main(m, harness.Roles{"map": writeMapped, "serve": serveWithClock})
}

// writeMapped writes to a file through a mapping, and then keeps that.
func writeMapped(args []string) error {
	file, err := os.OpenFile(args[0], os.O_RDWR, 0)
	if err != nil {
		return err
	}
	mapping, err := unix.Mmap(int(file.Fd()), 0, len(args[1]), unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	copy(mapping, args[1])
	fmt.Println("written")
	time.Sleep(harness.Patience)
	return file.Close()
}

// within is WaitFor where waiting longer would let something else bring the condition about.
func within(t testing.TB, seconds time.Duration, what string, condition func() bool) {
	t.Helper()
	began := time.Now()
	if harness.WaitFor(t, what, condition); time.Since(began) > seconds*time.Second {
		t.Errorf("%s took %v", what, time.Since(began))
	}
}
