package undo

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

const oneOfEach = `rm a/f; touch $'b/\e[2J\xff'; mv a/sub/h a/sub/i; echo x >>b/f; chmod 600 a/sub/deep/g`

func TestDryRun(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees)
	before := v.mark("m")
	v.sh(oneOfEach)
	changed, stamps := v.snapshot(), v.ctimes()

	r := v.rollback("", "m", "--dry-run").OK()
	harness.WantLines(t, "the list", strings.Split(strings.ReplaceAll(r.Text(), v.Dir+"/", ""), "\n"), []string{
		"attrib\tdir\ta\t-", "restore\tfile\ta/f\t-", "attrib\tdir\ta/sub\t-", "attrib\tfile\ta/sub/deep/g\t-",
		"rename\tfile\ta/sub/h\ta/sub/i", "attrib\tdir\tb\t-", "remove\tfile\t\"b/\\x1b[2J\\xff\"\t-", "content\tfile\tb/f\t-",
	})
	var plan struct {
		DryRun  bool `json:"dry_run"`
		Changes []struct {
			Action string
			Exact  []byte `json:"path_base64"`
		}
	}
	v.rollback("b", "m", "--dry-run", "--json").OK().JSON(&plan)
	if !plan.DryRun || len(plan.Changes) != 3 || string(plan.Changes[1].Exact) != v.Path("b/\x1b[2J\xff") {
		t.Errorf("JSON: %+v", plan)
	}
	v.rollback("", "m").Fails(4, "1 restored, 1 removed, 1 renamed", "epoch", "--yes")
	v.Lfs("rollback", "", "--to", "m", "--yes").Fails(syscall.ENOENT, "empty")
	v.want("after dry runs", changed)
	harness.WantLines(t, "ctimes", v.ctimes(), stamps)

	r = v.rollback("", "m", "--yes").OK()
	v.want("after the rollback", before)
	harness.Equal(t, "stderr in a pipe", r.Stderr, "")
	harness.Equal(t, "a second dry run", v.rollback("", "m", "--dry-run").OK().Stdout, "")
	v.restores(regexp.MustCompile(`--to (\d+)\n$`).FindStringSubmatch(r.Stdout)[1], changed)
}

func openTerminal(t *testing.T) (keyboard, terminal *os.File) {
	t.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Check(t, err)
	t.Cleanup(func() { keyboard.Close() })
	harness.Check(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	harness.Check(t, err)
	terminal, err = os.OpenFile("/dev/pts/"+strconv.Itoa(number), os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Check(t, err)
	t.Cleanup(func() { terminal.Close() })
	return keyboard, terminal
}

func TestATerminalIsAsked(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees)
	before := v.mark("m")
	v.sh(oneOfEach)
	changed := v.snapshot()
	answer := func(text string) int {
		keyboard, terminal := openTerminal(t)
		cmd := v.Command("lfs", "rollback", "--to", "m")
		cmd.Stdin, cmd.Stderr = terminal, terminal
		lfs := harness.Spawn(t, cmd)
		shown := harness.Receive(t, "the question", harness.Go(func() (shown string) {
			for buf := make([]byte, 512); !strings.Contains(shown, "[y/N]"); {
				n, err := keyboard.Read(buf)
				if shown += string(buf[:n]); err != nil {
					break
				}
			}
			return shown
		}))
		harness.Equal(t, "a summary in "+shown, strings.Contains(shown, "1 restored"), true)
		_, err := io.WriteString(keyboard, text)
		harness.Check(t, err)
		return lfs.Wait().Code
	}
	harness.Equal(t, "status after no", answer("\n"), int(syscall.ECANCELED))
	v.want("after no", changed)
	harness.Equal(t, "status after yes", answer("y\n"), 0)
	v.want("after yes", before)
}

func TestTimesAndDurations(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees)
	v.sh("rm a/f")
	between, then := v.mark("ends-the-epoch"), time.Now()
	v.sh("rm b/f")
	last := v.snapshot()
	v.restores("0s", last)
	v.restores(then.Format(time.RFC3339Nano), between)
	v.sh("rm -r a")
	v.restores(then.Format("2006-01-02 15:04:05.000000000"), between)

	v.refuses("", "2h", syscall.ERANGE, "turned on")
	v.refuses("", "1000-01-01 00:00", syscall.ERANGE, "turned on")
	v.refuses("", "9000-01-01 00:00", syscall.EINVAL, "not happened")
	v.refuses("", "9000000000000", syscall.EINVAL, "not happened")
	v.refuses("", "ends-the-epok", syscall.ENOENT, "did you mean")
}

func TestSwitchesAndMarks(t *testing.T) {
	t.Parallel()
	v := newVolume(t, harness.Options{})
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "admin")
	v.Drain(feed)
	limits := func() string {
		var list []struct {
			Fileset string
			Keep    int64
			MaxSize int64 `json:"max_size"`
		}
		v.Lfs("undo", "list", "--json").OK().JSON(&list)
		return fmt.Sprint(list)
	}
	early := v.Lfs("epoch", "mark", "early").OK()
	harness.Equal(t, "a warning", strings.Contains(early.Stderr, "no undo"), true)
	v.refuses("", "early", syscall.ENODATA, "lfs undo on")
	v.Lfs("undo", "on", "typo").Fails(syscall.ENOENT)
	v.undoOn(format.Global)
	harness.Equal(t, "the defaults", limits(), "[{GLOBAL 604800 0}]")
	v.undoOn(format.Global, "--keep", "1h", "--max-size", "1K")
	v.undoOn(format.Global, "--if-not-exists")
	harness.Equal(t, "the limits", limits(), "[{GLOBAL 3600 1024}]")

	epoch := v.Lfs("epoch", "mark", "m").OK().Text()
	v.Lfs("epoch", "mark", "m").Fails(syscall.EEXIST, "unmark")
	harness.Equal(t, "the same mark", v.Lfs("epoch", "mark", "m", "--if-not-exists").OK().Text(), epoch)
	var marks []struct {
		Name      string
		Epoch     uint64
		Reachable bool
	}
	v.Lfs("epoch", "list", "--json").OK().JSON(&marks)
	harness.Equal(t, "the marks", fmt.Sprint(marks), fmt.Sprintf("[{early %s false} {m %s true}]", early.Text(), epoch))
	v.Lfs("epoch", "unmark", "m").OK()
	v.Lfs("epoch", "unmark", "m").Fails(syscall.ENOENT)
	v.rollback("", epoch, "--yes").OK()

	v.Lfs("undo", "off", format.Global).OK()
	v.Lfs("undo", "off", format.Global).Fails(syscall.ENOENT, "no undo")
	v.Lfs("undo", "off", format.Global, "--if-exists").OK()
	harness.Equal(t, "none", limits(), "[]")
	v.Expect(feed, "epoch_mark", "undo_on", "undo_on", "epoch_mark", "rollback", "undo_off")
}

func TestWhoMayDoWhat(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{Flags: []string{"--admin-group", fmt.Sprint(harness.Staff)}}, twoTrees)
	for line, adminMay := range map[string]bool{
		"undo list": true, "epoch mark m": true, "rollback --to 0s --dry-run": true,
		"undo on GLOBAL": false, "undo off GLOBAL": false, "rollback --to 0s --yes": false,
	} {
		v.RunAs(harness.Carol, "lfs", strings.Fields(line)...).Fails(syscall.EPERM)
		if r := v.RunAs(alice, "lfs", strings.Fields(line)...); adminMay {
			r.OK()
		} else {
			r.Fails(syscall.EPERM, "only root")
		}
	}
}

func TestFeedsSeeARollback(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "mkdir d; echo 1 >d/gone; echo 2 >d/old; echo 3 >d/text")
	v.mark("m")
	v.sh("rm d/gone; mv d/old d/renamed; echo x >d/text; touch d/new")
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	v.rollback("", "m", "--yes").OK()
	entries := v.Expect(feed, "create d/gone rollback", "rename d/renamed d/old rollback", "unlink d/new last_link rollback",
		"attrib d rollback", "write d/text rollback", "attrib d/text rollback")
	last := entries[len(entries)-1]
	harness.Equal(t, "the mtime in the entry", last.Stat.Mtime.Nsec, uint32(v.Stat("d/text").Mtim.Nsec))
	harness.Equal(t, "the caller", last.Caller.Comm, "lfs")
}
