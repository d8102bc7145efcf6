package restart

import (
	"io"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestFollowersSeeEachEntryOnce(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		feed := creations(v)
		v.Lfs("changelog_register", v.Name).OK()
		followers := []*harness.Process{
			harness.Spawn(t, v.Command("feedcat", feed)),
			harness.Spawn(t, v.Command("lfs", "changelog", "--follow", v.Name)),
		}
		names := harness.Numbered("f", 4)
		for _, name := range names {
			v.Touch(name)
			for _, p := range followers {
				p.WaitForOutput(name)
			}
			v.Lfs("restart").OK()
		}
		v.Touch("last")
		for _, p := range followers {
			p.WaitForOutput("last")
			for _, name := range names {
				harness.Equal(t, "lines about "+name, strings.Count(p.Stdout(), name), 1)
			}
		}
		harness.WaitFor(t, "the acknowledgements", func() bool { return v.FeedInfo(feed).Pending() == 0 })
	})
}

// This reader takes nothing, so the old server cannot even tell it of the restart.
func TestAStalledReaderGoesOnAndIsNotAborted(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create", "--abort-size", "100")
	reader := v.OpenFeed(feed, llapi.ReadOptions{})
	names := harness.Numbered(strings.Repeat("n", 240), 4000)
	v.Touch(names[:3900]...)
	v.Lfs("restart").OK()
	v.Touch(names[3900:]...)
	var entries []format.Entry
	for len(entries) < len(names) {
		batch, err := reader.Next(harness.Context(t))
		harness.Check(t, err)
		entries = append(entries, harness.Decode(t, batch)...)
	}
	harness.WantSeqs(t, entries, 1, format.Seq(len(names)))
	harness.Check(t, reader.Ack(format.Seq(len(names))))
	harness.Check(t, reader.Close())
	harness.Equal(t, "aborted", v.FeedInfo(feed).Aborted, false)
	v.Expect(feed)
}

func TestAStalledChangelogReaderGoesOn(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Lfs("changelog_register", v.Name).OK()
	// Long paths fill the connection with few records.
	dir := strings.Repeat(strings.Repeat("d", 250)+"/", 12)
	v.Mkdir(dir)
	v.Touch(harness.Numbered(dir+"f", 1000)...)
	count := func(afterFirstBatch func()) (records int) {
		for batch, err := range v.Client().Changelog(harness.Context(t), llapi.ChangelogOptions{}) {
			harness.Check(t, err)
			if records == 0 {
				afterFirstBatch()
			}
			records += len(batch)
		}
		return records
	}
	all := count(func() {})
	harness.Equal(t, "records", count(func() { v.Lfs("restart").OK() }), all)
}

func TestAReaderEndsIfTheServerWasStartedAnew(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	follower := harness.Spawn(t, v.Command("feedcat", creations(v)))
	v.Touch("f")
	follower.WaitForOutput("f")
	follower.Signal(syscall.SIGSTOP)
	v.Crash()
	follower.Signal(syscall.SIGCONT)
	follower.Wait().Fails(unix.ENOTCONN)
}

func TestFeedFilesStayOpen(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		var files []*harness.FeedFile
		for _, name := range []string{"blocked", "partly", "polled", "destroyed"} {
			files = append(files, v.OpenFeedFile(v.NewFeed(format.Global, "--name", name, "--mask", "create"), 0))
		}
		blocked := files[0]
		partly := files[1]
		polled := files[2]
		destroyed := files[3]
		v.Touch("a")
		for _, f := range files {
			f.Read(format.MaxEntrySize)
		}
		v.Lfs("feed", "destroy", "destroyed").OK()
		waiting := blocked.Block()
		epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
		harness.Check(t, err)
		defer unix.Close(epoll)
		harness.Check(t, unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, polled.FD, &unix.EpollEvent{Events: unix.EPOLLIN}))

		v.Lfs("restart").OK()
		v.Lfs("restart").OK()
		harness.Equal(t, "pending while the program may not have dealt with it", v.FeedInfo("partly").Pending(), 1)
		v.Feedcat("partly", "--drain").Fails(unix.EBUSY)
		v.Touch("b")

		reading := harness.Receive(t, "the read that was waiting", waiting)
		harness.Check(t, reading.Err)
		harness.WantLines(t, "the read that was waiting", v.Briefs(reading.Entries), []string{"create b"})
		harness.WantLines(t, "the next read", v.Briefs(partly.Read(format.MaxEntrySize)), []string{"create b"})
		harness.WaitFor(t, "the wake-up", func() bool {
			n, _ := unix.EpollWait(epoll, make([]unix.EpollEvent, 1), 0)
			return n == 1
		})
		harness.Equal(t, "a read of a destroyed feed", destroyed.TryRead(format.MaxEntrySize).Err, io.EOF)
		partly.Close()
		harness.WaitFor(t, "the close to acknowledge", func() bool { return v.FeedInfo("partly").Pending() == 0 })
	})
}

func TestAWaitingReadCanStillBeKilled(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	reader := harness.Spawn(t, v.Command("cat", v.FeedPath(creations(v))))
	harness.WaitFor(t, "the reader", func() bool { return v.Status().Feeds[0].HasReader })
	harness.WaitInSyscall(t, reader.PID(), unix.SYS_READ)
	v.Lfs("restart").OK()
	reader.Signal(syscall.SIGTERM)
	harness.Equal(t, "exit status", reader.Wait().Code, -1)
}
