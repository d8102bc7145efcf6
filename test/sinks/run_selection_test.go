package sinks

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestRunFindsFinishedFiles(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Shell(harness.Root, "mkdir -p in out/dir/sub; touch out/{single,swapped,dir/a,dir/b.tmp,dir/sub/c} in/leaves; ln -s / out/dir/link").OK()
		v.NewFileset("in", "in")
		r := newRunner(t, v, v.NewFeed("in", "--exclude", "*.tmp"), "--on", "finished")

		open := v.Open("in/open", os.O_WRONLY|os.O_CREATE)
		_, err := open.WriteString("unfinished")
		harness.Check(t, err)
		v.Write("in/written", "text")
		v.FeedInfo(r.feed) // It waits for the close to be recorded.
		v.Rename("out/single", "in/single")
		v.Rename("out/dir", "in/dir")
		exchange(t, v, "in/leaves", "out/swapped")
		v.Write("in/part.tmp", "text")
		v.FeedInfo(r.feed)
		v.Rename("in/part.tmp", "in/whole")
		v.Shell(harness.Root, "mkdir in/empty; echo >in/deleted; rm in/deleted; cat in/written").OK()
		v.Rename("in/written", "in/empty/renamed")
		v.Touch("in/written")
		r.drain(logPath).OK()
		r.want("in/empty/renamed", "in/single", "in/dir/a", "in/dir/sub/c", "in/leaves", "in/whole")

		harness.Check(t, open.Close())
		r.drain(logPath).OK()
		r.want("in/open")
	})
}

func TestRunFindsFilesThatLeftADirectoryBeforeItWasListed(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		for _, jobs := range []string{"1", "4"} {
			v := harness.Start(t, harness.Options{Mode: mode})
			v.Shell(harness.Root, "mkdir -p in a/{sub,gone} b; touch in/old a/{stays,leaves,renamed,sub/x,sub/y,gone/z} b/only").OK()
			v.NewFileset("in", "in")
			r := newRunner(t, v, v.NewFeed("in"), "--on", "finished", "--jobs", jobs)
			v.Shell(harness.Root, `mv a b in; cd in; mv old older; mv a c; mv c/leaves c/sub c/gone/z b/only .
				mv sub/y .; mv c/renamed c/new; rmdir c/gone b`).OK()
			r.drain(logPath).OK()
			harness.WantLines(t, "files", harness.Sorted(r.logged()), []string{"in/c/new", "in/c/stays", "in/leaves", "in/only", "in/sub/x", "in/y", "in/z"})
		}
	})
}

func TestRunRemembersAListingThroughAKill(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Shell(harness.Root, "mkdir in d; touch d/leaves slow").OK()
	v.NewFileset("in", "in")
	r := newRunner(t, v, v.NewFeed("in", "--mask", "open,rename"), "--on", "finished")
	v.Shell(harness.Root, "mv d slow in; mv in/d/leaves in").OK()
	p := r.follow(`log "$1"; await never`)
	r.waitForLog("in/slow")
	harness.WaitFor(t, "the directory's acknowledgement", func() bool { return v.FeedInfo(r.feed).AckedSeq == 1 })
	kill(p)
	r.drain(logPath).OK()
	r.want("in/slow", "in/slow", "in/leaves")
}

func TestRunDoesNotRepeatForTheRenamesOfItsCommand(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Shell(harness.Root, "mkdir -p in d/sub; touch d/a d/sub/b").OK()
	v.NewFileset("in", "in")
	r := newRunner(t, v, v.NewFeed("in"), "--on", "finished")
	v.Rename("d", "in/d")
	for _, want := range [][]string{{"in/d/a", "in/d/sub/b"}, nil} {
		r.drain(`log "$1"; mv "$1" "$1.done"`).OK()
		r.want(want...)
	}
}

func TestRunSeesARewriteThatKeepsSizeAndTime(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--on", "finished")
	const put = `printf "$1" >f; touch -d @1000 f`
	v.Shell(harness.Root, put, "old").OK()
	p := r.follow(`log "$(cat "$1")"; await go`)
	r.waitForLog("old")
	r.outside.Shell(harness.Root, put+`; cp -p f "$2"`, "new", v.Path("f")).OK()
	v.FeedInfo(r.feed) // It waits for the close to be recorded.
	r.outside.Touch("go")
	r.waitForLog("new")
	stop(p)
}

func TestRunFindsFilesThatCameDuringAGap(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		outside := filepath.Join(v.FS.Dir, "outside")
		v.Shell(harness.Root, `mkdir -p dir "$1/sub"; touch dir/old "$1/sub/f"`, outside).OK()
		time.Sleep(100 * time.Millisecond) // The files must be older than the rescan's allowance for the coarse clock.
		r := newRunner(t, v, v.NewFeed(format.Global), "--on", "finished")
		v.Stop()
		v.Shell(harness.Root, `echo >dir/new; mv "$1" arrived`, outside).OK()
		v.Start()
		r.drain(logPath).OK()
		harness.WantLines(t, "files", harness.Sorted(r.logged()), []string{"arrived/sub/f", "dir/new"})

		v.Lfs("feed", "rescan", r.feed).OK()
		r.drain(logPath).OK()
		harness.WantLines(t, "files", harness.Sorted(r.logged()[2:]), []string{"arrived/sub/f", "dir/new", "dir/old"})
	})
}

func TestRunPutsTheEntryInTheEnvironment(t *testing.T) {
	r, v := startRunner(t, harness.Mount, "--on", "write,rename", "--on", "unlink")
	v.Own(".", harness.Alice.UID, harness.Staff, 0o755)
	v.Shell(harness.Alice, "printf 123 >a; mv a b; mkdir d; rmdir d").OK()
	fid := v.FID("b").String()
	cmd := r.command(`[ "$1" = "$LFS_PATH" ] && [ "$LFS_KIND" = dir -o "$LFS_FID" = "`+fid+`" ] &&
		log "$LFS_VOLUME $LFS_TYPE $LFS_OLD_PATH>$LFS_ENTRY_PATH now=$1 exists=$LFS_EXISTS $LFS_UID $LFS_COMM $LFS_MODE $LFS_FLAGS"`, "--drain")
	cmd.Env = append(cmd.Env, "LFS_OLD_PATH=inherited")
	harness.Run(t, cmd).OK()
	r.want(
		"vol write >a now=b exists=1 61001 bash 644 ",
		"vol rename a>b now=b exists=1 61001 mv 644 ",
		"vol unlink >d now=d exists= 61001 rmdir 755 last_link",
	)
}

func TestRunCatchesUpOnFilesThatAreLongGone(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	all, finished := v.NewFeed(format.Global, "--mask", "replicate"), v.NewFeed(format.Global)
	churn(v)
	v.Write("stays", "text")

	r := newRunner(t, v, finished, "--on", "finished")
	harness.Equal(t, "stderr", r.drain(logPath).OK().Stderr, "")
	r.want("stays")
	harness.Equal(t, "pending", v.FeedInfo(finished).Pending(), 0)

	var want []string
	for _, e := range v.Peek(all) {
		want = append(want, fmt.Sprintf("%d %v %s", e.Seq, e.Type, v.Rel(e.Path)))
	}
	r.feed, r.flags = all, []string{"--jobs", "4", "--drain"}
	r.follow(`log "$LFS_SEQ $LFS_TYPE $1"`).WaitUpTo(2 * harness.Patience).OK()
	harness.WantLines(t, "history", harness.Sorted(r.logged()), harness.Sorted(want))
	harness.Equal(t, "pending", v.FeedInfo(all).Pending(), 0)
	harness.Equal(t, "set aside", r.aside().Stdout, "")
}

func TestRunKeepsTheBytesOfAwkwardNames(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		r, v := startRunner(t, mode, "--on", "finished")
		for _, name := range awkwardNames {
			v.Write(name, "text")
			v.FeedInfo(r.feed) // It waits for the close to be recorded.
		}
		deep, name := deepDir(t, v, "deep", 70)
		harness.Check(t, deep.WriteFile("bottom", []byte("text"), 0o644))
		names := slices.Concat(awkwardNames, []string{name + "/bottom"})

		const script = `[ $# = 1 ] && [ "$1" = "$LFS_PATH" ] && log "$1" && [ -e fixed ] # {} stays as it is`
		failed := r.drain(script, "--retries", "0")
		r.want(names...)
		harness.Equal(t, "exit status", failed.Code, int(syscall.EIO))
		wantPrintableLines(t, failed.Stderr, len(names)+1)
		wantPrintableLines(t, r.aside().Stdout, len(names))

		r.outside.Touch("fixed")
		r.drain(script, "--retry-aside").OK()
		r.want(names...)
		_, err := os.Stat(r.outside.Path("executed"))
		harness.WantErrno(t, "the file that a shell would have made", err, syscall.ENOENT)
	})
}

func wantPrintableLines(t *testing.T, text string, want int) {
	t.Helper()
	lines := 0
	for _, c := range []byte(text) {
		if c == '\n' {
			lines++
		} else if c < ' ' && c != '\t' || c >= 0xfe {
			t.Errorf("byte %#x in the output", c)
		}
	}
	harness.Equal(t, "lines", lines, want)
}

func TestRunDoesNotLoopOnItsOwnCommand(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		r, v := startRunner(t, mode)
		v.Touch("f")
		// Only the first chmod is a change. Each drain leaves its echoes to the next.
		const meddle = `log "$LFS_TYPE"; cat "$1"; : <>"$1"; chmod 600 "$1"`
		for _, want := range [][]string{{"create"}, {"attrib"}, nil} {
			r.drain(meddle).OK()
			r.want(want...)
		}
		harness.Equal(t, "pending", v.FeedInfo(r.feed).Pending(), 0)

		// It appends twice, and each time has its file once more.
		v.Write("g", "1")
		p := r.follow(`log "$(cat "$1")"; : <>"$1"; [ "$(cat "$1")" = 111 ] || printf 1 >>"$1"`, "--on", "finished")
		r.waitForLog("111")
		waitUntilAcknowledged(t, v, r.feed)
		stop(p)
		r.want("1", "11", "111")
	})
}

func TestRunAsTheFeedsOwner(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	r := newRunner(t, v, v.NewFeed(format.Global, "--owner", fmt.Sprint(harness.Carol.UID)), "--on", "finished", "--retries", "0")
	r.outside.Mkdir("state")
	r.outside.Own("state", harness.Carol.UID, 0, 0o700)
	r.outside.Chmod("log", 0o666)
	v.Shell(harness.Root, "echo >stays; echo >moves").OK()
	v.FeedInfo(r.feed)
	v.Rename("moves", "moved")
	result := v.RunAs(harness.Carol, "lfs", r.command(logPath, "--drain").Args[1:]...)
	harness.Equal(t, "exit status", result.Code, int(syscall.EIO))
	r.want("stays")
	wantText(t, r.aside().Stdout, "renamed or deleted", v.Path("moves"))
}

func TestRunRefusesWhatCannotWork(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("f")
	run := func(args ...string) harness.Result {
		return v.Lfs(append([]string{"feed", "run", "--drain", "--state", v.Outside, feed}, args...)...)
	}
	run("true").Fails(4, "missing -- COMMAND")
	run("--").Fails(4, "missing COMMAND")
	run("--", "no-such-program").Fails(syscall.ENOENT, "no-such-program")
	run("--on", "done", "--", "true").Fails(syscall.EINVAL, "finished")
	run("--on", "finished", "--", "true").Fails(syscall.EINVAL, "FF_OPEN")
	run("--jobs", "0", "--", "true").Fails(syscall.EINVAL, "--jobs")
	harness.Equal(t, "pending", v.FeedInfo(feed).Pending(), 1)

	feed = v.NewFeed(format.Global, "--abort-size", "5")
	wantText(t, run("--", "true").OK().Stderr, "--abort-size 0")
}
