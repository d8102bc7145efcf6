package sinks

import (
	"os"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestRunRetriesAndThenSetsAside(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--retries", "2")
	v.Touch("bad", "flaky", "good")
	const script = `log "$1 $LFS_ATTEMPT"; case $1 in */bad) [ -e fixed ] || exit 3;; */flaky) [ $LFS_ATTEMPT = 2 ];; esac`
	result := r.drain(script)
	r.want("bad 1", "bad 2", "bad 3", "flaky 1", "flaky 2", "good 1")
	harness.Equal(t, "exit status", result.Code, int(syscall.EIO))
	wantText(t, result.Stderr, "retry 1 of 2 in 1ms", "retry 2 of 2 in 2ms", "1 entry is set aside")
	harness.Equal(t, "pending", v.FeedInfo(r.feed).Pending(), 0)

	wantText(t, r.drain(script).OK().Stderr, "lfs feed aside")
	r.want()
	harness.Equal(t, "exit status", r.drain(script, "--retry-aside", "--retries", "0").Code, int(syscall.EIO))
	r.want("bad 1")
	var records []struct {
		Entry struct{ Path string }
		Error string
	}
	r.aside("--json").JSON(&records)
	if len(records) != 1 || records[0].Entry.Path != v.Path("bad") {
		t.Fatalf("set aside: %+v", records)
	}
	wantText(t, records[0].Error, "exit status 3")

	r.outside.Touch("fixed")
	v.Rename("bad", "mended")
	r.drain(script, "--retry-aside", "--on", "create").OK()
	r.want("mended 1")
	harness.Equal(t, "set aside", r.aside().Stdout, "")
}

func TestRunKeepsAnEntryThatItCannotSetAside(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--retries", "0")
	v.Touch("f")
	harness.Equal(t, "exit status", r.drain(": >state; false").Code, int(syscall.ENOTDIR))
	harness.Equal(t, "pending", v.FeedInfo(r.feed).Pending(), 1)
}

func TestRunIgnoresItsOwnStateInTheVolume(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--retries", "0")
	v.Mkdir("state")
	v.Drain(r.feed)
	harness.Check(t, os.Symlink(v.Path("state"), r.outside.Path("state")))
	v.Touch("f")
	harness.Equal(t, "exit status", r.drain(logPath+"; false").Code, int(syscall.EIO))
	r.drain(logPath + "; false").OK()
	r.want("f")
}

func TestRunStopsACommandThatTakesTooLong(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--retries", "0", "--timeout", "50ms")
	v.Touch("f")
	// The drain's output stays open, and this waits, for as long as the child lives.
	wantText(t, r.drain("sleep 600 & wait").Stderr, "took more than 50ms", "set aside")
}

func TestRunAcknowledgesInOrderAndRepeatsTheRestAfterAKill(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--jobs", "2")
	v.Touch("before", "slow")
	v.Chmod("slow", 0o600)
	v.Touch("after1", "after2")
	const script = `case $1 in */slow) await go;; esac; log "$LFS_TYPE $1"`
	p := r.follow(script)
	r.waitForLog("create after2")
	harness.WaitFor(t, "the first acknowledgement", func() bool { return v.FeedInfo(r.feed).AckedSeq > 0 })
	kill(p)
	r.want("create before", "create after1", "create after2")
	harness.Equal(t, "acknowledged", v.FeedInfo(r.feed).AckedSeq, 1)

	r.outside.Touch("go")
	r.drain(script, "--jobs", "1").OK()
	r.want("create slow", "attrib slow", "create after1", "create after2")
	harness.Equal(t, "pending", v.FeedInfo(r.feed).Pending(), 0)
}

func TestRunLeavesAnInterruptedEntryPending(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--retries", "0")
	v.Touch("f")
	p := r.follow("log started; await never")
	r.waitForLog("started")
	stop(p)
	harness.Equal(t, "pending", v.FeedInfo(r.feed).Pending(), 1)
	harness.Equal(t, "set aside", r.aside().Stdout, "")
}

func TestRunOutlastsItsServerAndRepeatsNothing(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	r := newRunner(t, v, v.NewFeed(format.Global, "--mask", "create"), "--on", "create", "--jobs", "2", "--retries", "0")
	v.Touch("needs-volume", "done")
	p := r.follow(`case $1 in */needs-volume) log waiting; await go; cat "$1" || { log failed; exit 1; };; esac; log "$1"`)
	r.waitForLog("waiting")
	r.waitForLog("done")
	v.Kill()
	r.outside.Touch("go")
	r.waitForLog("failed")
	v.Start()
	v.Touch("later")
	r.waitForLog("later")
	waitUntilAcknowledged(t, v, r.feed)
	wantText(t, stop(p).Stderr, "trying again")
	harness.WantLines(t, "log", harness.Sorted(r.logged()), []string{"done", "failed", "later", "needs-volume", "waiting", "waiting"})
	harness.Equal(t, "set aside", r.aside().Stdout, "")
}
