package replicas

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) {
	harness.Main(m, harness.Roles{"map": writeMapped, "store": storeWhenTold, "serve": serveWithClock})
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

// storeWhenTold maps the files of a directory, and changes them once its input ends.
func storeWhenTold(args []string) error {
	names, err := filepath.Glob(args[0] + "/*")
	mappings := make([][]byte, len(names))
	for i := 0; i < len(names) && err == nil; i++ {
		var fd int
		if fd, err = unix.Open(names[i], unix.O_RDWR, 0); err == nil {
			mappings[i], err = unix.Mmap(fd, 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED)
		}
	}
	if err != nil {
		return err
	}
	fmt.Println("mapped")
	_, err = io.Copy(io.Discard, os.Stdin)
	for _, mapping := range mappings {
		copy(mapping[100:], "master")
	}
	fmt.Println("stored")
	time.Sleep(harness.Patience)
	return err
}

// within is WaitFor where waiting longer would let something else bring the condition about.
func within(t testing.TB, limit time.Duration, what string, condition func() bool) {
	t.Helper()
	began := time.Now()
	if harness.WaitFor(t, what, condition); time.Since(began) > limit {
		t.Errorf("%s took %v", what, time.Since(began))
	}
}
