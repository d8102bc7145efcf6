package replicas

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func write(t testing.TB, file *os.File, text string) {
	t.Helper()
	_, err := file.WriteString(text)
	harness.Check(t, err)
}

func TestSizeOnMDS(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f", "--interval", "1h")
	harness.Equal(t, "the line", r.Lfs("getsom", r.Path("f")).OK().Text(), "file: "+r.Path("f")+" size: 4 blocks: 8 flags: 1")
	asked := func() int64 {
		return r.wire.carried(func() {
			for range 100 {
				r.Stat("f")
			}
		})
	}
	wantAtMost(t, "the bytes for a hundred strict sizes", asked(), 200) // A ping may fall among them.

	first, second := m.Open("f", os.O_WRONLY|os.O_APPEND), m.Open("f", os.O_WRONLY|os.O_APPEND)
	harness.Equal(t, "the master's size", m.som("f"), llapi.SizeStale)
	r.somBecomes("f", llapi.SizeStale)
	write(t, first, "two\n")
	first.Close()
	write(t, second, "three\n")
	harness.Equal(t, "stat in an open I/O epoch", r.Stat("f").Size, 14)
	harness.Equal(t, "the cached size", r.Lfs("getsom", "-s", r.Path("f")).OK().Text(), "4")
	harness.Equal(t, "its flags", r.Lfs("getsom", "-f", r.Path("f")).OK().Text(), "2")

	second.Close()
	harness.Equal(t, "the master's size after the last close", m.som("f"), llapi.SizeStrict)
	harness.Equal(t, "the replica's, before the batch", r.som("f"), llapi.SizeStale)
	harness.Equal(t, "stat before the batch", r.Stat("f").Size, 14)
	r.wait()
	r.somBecomes("f", llapi.SizeStrict)
	harness.Equal(t, "stat after it", r.Stat("f").Size, 14)

	unchanged := m.Open("f", os.O_RDWR)
	r.somBecomes("f", llapi.SizeStale)
	unchanged.Close()
	r.somBecomes("f", llapi.SizeStrict)
}

func TestASilentMasterHoldsNoReaderForLong(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f")
	r.wire.stallAfter(0)
	m.Write("f", "two\n")
	within(t, 15*time.Second, "ten reads", func() bool {
		for range 10 {
			harness.Equal(t, "the file", r.Read("f"), "one\n")
		}
		return true
	})
	wantText(t, "status", r.problems(), "unreachable")
	r.wire.reconnect()
	r.matches("once it answers")
	harness.Equal(t, "the problems", r.problems(), "")
}

func TestAWatchHasNoReplicas(t *testing.T) {
	t.Parallel()
	v := harness.Start(t, harness.Options{Mode: harness.Watch})
	v.Touch("f")
	v.Lfs("replica", "add", "copy", "--fileset", "GLOBAL").Fails(syscall.EOPNOTSUPP, "lfs mount")
	v.Lfs("getsom", v.Path("f")).Fails(syscall.EOPNOTSUPP, "lfs mount")
	v.Stop()
	v.Lfs("watch", v.Dir, "--listen", "127.0.0.1:0").Fails(syscall.EOPNOTSUPP, "lfs mount")

	m, _ := pair(t, "")
	m.stop()
	m.Lfs("watch", m.Dir).Fails(syscall.EOPNOTSUPP, "lfs mount")
}

func TestAReaderGetsNoBytesThatTheMasterLacks(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f", "--interval", "1h")
	writer := m.Open("f", os.O_WRONLY|os.O_APPEND)
	r.somBecomes("f", llapi.SizeStale)
	reader := r.Open("f", os.O_RDONLY)
	write(t, writer, "two\n")
	info, err := reader.Stat()
	harness.Check(t, err)
	harness.Equal(t, "fstat", info.Size(), 4)
	harness.Equal(t, "stat", r.sh("stat -c %s f"), "8")
}
