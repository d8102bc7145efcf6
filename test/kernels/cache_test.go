package kernels

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

const sqliteScript = `pragma journal_mode=wal; create table t(x); insert into t values (1), (2); select sum(x) from t;`

func TestSQLiteUnderADefaultFeed(t *testing.T) {
	harness.NeedTools(t, "sqlite3")
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		v := harness.Start(t, on(harness.Options{}))
		feed := v.NewFeed(format.Global)
		output := harness.Run(t, exec.Command("sqlite3", v.Path("db"), sqliteScript)).OK().Lines()
		harness.WantLines(t, "output", output, []string{"wal", "3"})
		harness.Equal(t, "sum in a second run", harness.Run(t, exec.Command("sqlite3", v.Path("db"), "select sum(x) from t")).OK().Text(), "3")
		entries := v.Drain(feed)
		v.WantReplay(entries)
		harness.Equal(t, "there are reads", len(harness.OfType(entries, format.TypeRead)) > 0, true)
	})
}

func readStart(t *testing.T, f *os.File, size int) string {
	t.Helper()
	buf := make([]byte, size)
	_, err := f.ReadAt(buf, 0)
	harness.Check(t, err)
	return string(buf)
}

func TestTheCacheHidesNoRead(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		v := harness.Start(t, on(harness.Options{}))
		v.Write("f", "text")
		feed := v.NewFeed(format.Global, "--mask", "read")
		first, second, idle := v.Open("f", os.O_RDONLY), v.Open("f", os.O_RDWR), v.Open("f", os.O_RDONLY)
		v.Stat("f")
		_, err := idle.Seek(0, io.SeekEnd)
		harness.Check(t, errors.Join(err, idle.Close()))
		v.Expect(feed)

		readStart(t, first, 4)
		readStart(t, first, 4)
		v.Expect(feed, "read f")
		v.Stat("f")
		harness.Equal(t, "what the second reads", readStart(t, second, 4), "text")
		v.Expect(feed, "read f")

		mapped, err := unix.Mmap(int(v.Open("f", os.O_RDONLY).Fd()), 0, 4, unix.PROT_READ, unix.MAP_SHARED)
		harness.Check(t, err)
		harness.Equal(t, "the mapping", string(mapped), "text")
		harness.Check(t, unix.Munmap(mapped))
		v.Expect(feed, "read f")
	})
}

// Before Linux 6.6 a write that goes past the page cache leaves that as it was.
func TestAReaderSeesAnothersWrite(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		v := harness.Start(t, on(harness.Options{}))
		v.Write("f", "before")
		reader := v.Open("f", os.O_RDONLY)
		harness.Equal(t, "first read", readStart(t, reader, 6), "before")
		_, err := v.Open("f", os.O_WRONLY).WriteAt([]byte("after!"), 0)
		harness.Check(t, err)
		harness.Equal(t, "second read", readStart(t, reader, 6), "after!")
	})
}

func TestAWriteClearsTheSetUIDBit(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		for _, flags := range [][]string{nil, {"--audit-refusals"}} {
			v := harness.Start(t, on(harness.Options{Flags: flags}))
			for _, script := range []string{"echo x >>f", "echo x 1<>f", ": >f", "truncate -s 1 f"} {
				v.Write("f", "text")
				v.Own("f", harness.Alice.UID, harness.Alice.GID, 0o4777)
				v.Shell(harness.Bob, script).OK()
				harness.Equal(t, "mode after "+script, v.Stat("f").Mode&0o7777, 0o777)
			}
		}
	})
}

func TestAReplicaCanBeMappedAndStaysCurrent(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		master := harness.Start(t, on(harness.Options{Flags: []string{"--listen", "127.0.0.1:0"}}))
		master.Write("f", "before")
		token := master.Outside + "/token"
		harness.Check(t, os.WriteFile(token, []byte(master.Lfs("replica", "add", "copy", "--fileset", format.Global).OK().Stdout), 0o600))
		replica := harness.Start(t, on(harness.Options{Flags: []string{"--join", token}}))
		master.Lfs("replica", "wait", "copy").OK()

		f := replica.Open("f", os.O_RDONLY)
		mapped, err := unix.Mmap(int(f.Fd()), 0, 6, unix.PROT_READ, unix.MAP_SHARED)
		harness.Check(t, err)
		defer func() { harness.Check(t, unix.Munmap(mapped)) }()
		harness.Equal(t, "the mapping", string(mapped), "before")
		master.Shell(harness.Root, "printf after! 1<>f").OK()
		master.Lfs("replica", "wait", "copy").OK()
		harness.Equal(t, "a read", readStart(t, f, 6), "after!")
		harness.WaitFor(t, "the mapping to follow", func() bool { return string(mapped) == "after!" })
	})
}
