package watch

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestCallerIsGivenOnlyIfKnown(t *testing.T) {
	v := start(t)
	v.Chmod(".", 0o777)
	feed := v.NewFeed(format.Global, "--mask", "create")
	bobs := v.NewFeed(format.Global, "--mask", "create", "--user", fmt.Sprint(harness.Bob.UID))
	unknown := func(pid int) format.Caller {
		return format.Caller{UID: format.NoID, GID: format.NoID, PID: uint32(pid)}
	}

	shell := harness.Spawn(t, harness.Alice.Command(v.Script(": >alive; echo done; kill -STOP $$")))
	shell.WaitForOutput("done")
	harness.Equal(t, "a running process", v.Expect(feed, "create alive")[0].Caller,
		format.Caller{UID: harness.Alice.UID, GID: harness.Alice.GID, PID: uint32(shell.PID()), Comm: "bash"})

	v.Paused(func() {
		shell = harness.Spawn(t, harness.Alice.Command(v.Script(": >ended")))
		shell.Wait().OK()
	})
	harness.Equal(t, "a process that has ended", v.Expect(feed, "create ended")[0].Caller, unknown(shell.PID()))

	made, drained := make(chan error), make(chan struct{})
	defer close(drained)
	harness.Go(func() error {
		return harness.Carol.Do(func() error {
			made <- unix.Mkdir(v.Path("thread"), 0o755)
			<-drained
			return nil
		})
	})
	harness.Check(t, <-made)
	who := v.Expect(feed, "create thread")[0].Caller
	who.Comm = ""
	harness.Equal(t, "a process whose threads differ", who, unknown(os.Getpid()))

	v.Expect(bobs, "create ended", "create thread") // Either may have been Bob's.
}

var markLine = regexp.MustCompile(`(?m)^fanotify (sdev|mnt_id|ino):\S+ .*\bmask:(\w+)`)

// marks returns the number of a server's fanotify marks, and all events that they ask for.
func marks(t *testing.T, v *harness.Volume) (count int, events uint64) {
	t.Helper()
	info := v.Shell(harness.Root, `cat /proc/"$1"/fdinfo/* || true`, fmt.Sprint(v.Status().PID)).OK().Stdout
	for _, match := range markLine.FindAllStringSubmatch(info, -1) {
		mask, err := strconv.ParseUint(match[2], 16, 64)
		harness.Check(t, err)
		count, events = count+1, events|mask
	}
	return count, events
}

func TestKernelIsAskedOnlyForWhatIsWanted(t *testing.T) {
	const optional = unix.FAN_OPEN | unix.FAN_CLOSE | unix.FAN_ACCESS | unix.FAN_MODIFY | unix.FAN_ATTRIB
	v := start(t)
	wantNone := func(when string) {
		t.Helper()
		count, _ := marks(t, v)
		harness.Equal(t, "marks "+when, count, 0)
	}
	wantEvents := func(when string, want uint64) {
		t.Helper()
		_, events := marks(t, v)
		harness.Equal(t, "events "+when, events&optional, want)
	}
	v.NewFeed(format.Global, "--mask", "admin")
	wantNone("before a feed of files")
	writes := v.NewFeed(format.Global, "--mask", "write")
	wantEvents("for writes", unix.FAN_MODIFY)
	reads := v.NewFeed(format.Global, "--mask", "read")
	wantEvents("for reads too", unix.FAN_MODIFY|unix.FAN_ACCESS)
	v.Lfs("feed", "destroy", writes).OK()
	v.Restart()
	wantEvents("for reads alone", unix.FAN_ACCESS)
	v.Lfs("feed", "destroy", reads).OK()
	wantNone("after the last")
}
