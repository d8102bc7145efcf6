package operations

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

var recordHead = regexp.MustCompile(`^(\d+) (\d\d[A-Z ]{5}) \d\d:\d\d:\d\d\.\d{9} \d{4}\.\d\d\.\d\d (0x.*)$`)

func register(v *harness.Volume, flags ...string) string {
	return v.Lfs(append([]string{"changelog_register", v.Name, "-n"}, flags...)...).OK().Text()
}

// briefs returns each record's index, type and last field, checking its form.
func briefs(t *testing.T, lines []string) (records []string) {
	t.Helper()
	for _, line := range lines {
		if !recordHead.MatchString(line) {
			t.Fatalf("bad record %q", line)
		}
		fields := strings.Fields(line)
		records = append(records, fields[0]+" "+fields[1]+" "+fields[len(fields)-1])
	}
	return records
}

func changelog(t *testing.T, v *harness.Volume, bounds ...string) []string {
	t.Helper()
	return briefs(t, v.Lfs(append([]string{"changelog", v.Name}, bounds...)...).OK().Lines())
}

func wantChangelog(t *testing.T, v *harness.Volume, want ...string) {
	t.Helper()
	harness.WantLines(t, "changelog", changelog(t, v), want)
}

// wantUsersAgree checks that the changelog is dense from first, and that each user's
// feed is a tail of it. It returns the records.
func wantUsersAgree(t *testing.T, v *harness.Volume, first int, users ...string) []string {
	t.Helper()
	feeds := map[string][]format.Entry{}
	for _, user := range users {
		feeds[user] = v.Peek(user) // This also waits for a rescan.
	}
	lines := v.Lfs("changelog", v.Name).OK().Lines()
	for i, line := range lines {
		if !strings.HasPrefix(line, strconv.Itoa(first+i)+" ") {
			t.Fatalf("want record %d, got %q", first+i, line)
		}
	}
	for user, entries := range feeds {
		harness.Equal(t, user+"'s last record", int(v.FeedInfo(user).LastSeq), first+len(lines)-1)
		var own []string
		for _, e := range entries {
			own = append(own, string(e.AppendRecord(nil)))
		}
		harness.WantLines(t, user, own, lines[len(lines)-len(own):])
	}
	return briefs(t, lines)
}

func TestRecordsHaveLustresForm(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	harness.Equal(t, "register", v.Lfs("changelog_register", "vol-MDT0000").OK().Stdout, "vol-MDT0000: Registered changelog userid 'cl1'\n")
	v.Mkdir("d")
	harness.Check(t, os.WriteFile(v.Path("d/a b"), []byte("text"), 0o600))
	v.Status() // It waits for the close.
	v.Read("d/a b")
	v.Chmod("d/a b", 0o644)
	harness.Check(t, os.Chown(v.Path("d/a b"), 7, 8))
	harness.Check(t, os.Truncate(v.Path("d/a b"), 1))
	harness.Check(t, unix.Setxattr(v.Path("d/a b"), "trusted.k", []byte("v"), 0))
	harness.Check(t, unix.UtimesNano(v.Path("d/a b"), []unix.Timespec{{Sec: 1}, {Sec: 2}}))
	v.Link("d/a b", "h")
	v.Symlink("h", "s\n\xff")
	harness.Check(t, unix.Mkfifo(v.Path("p"), 0o600))
	names := strings.NewReplacer(v.FID(".").String(), "TOP", v.FID("d").String(), "D", v.FID("h").String(), "A",
		v.FID("s\n\xff").String(), "S", v.FID("p").String(), "P", " ef=0xf u=0:0 nid=0@lo", " ...")
	v.Rename("h", "p")
	v.Rename("p", "q")
	v.Remove("d/a b", "q", "d")

	var got []string
	for _, line := range v.Lfs("changelog", "vol-MDT0000").OK().Lines() {
		got = append(got, names.Replace(recordHead.ReplaceAllString(line, "$1 $2 $3")))
	}
	harness.WantLines(t, "changelog", got, []string{
		"1 02MKDIR 0x0 t=D ... p=TOP d",
		"2 01CREAT 0x0 t=A ... p=D a b",
		"3 17MTIME 0x6 t=A ... p=D a b",
		"4 11CLOSE 0x242 t=A ...",
		"5 14SATTR 0x14 t=A ... p=D a b",
		"6 14SATTR 0x64 t=A ... p=D a b",
		"7 13TRUNC 0xe t=A ... p=D a b",
		"8 15XATTR 0x0 t=A ... x=trusted.k p=D a b",
		"9 17MTIME 0x7 t=A ... p=D a b",
		"10 03HLINK 0x0 t=A ... p=TOP h",
		`11 04SLINK 0x0 t=S ... p=TOP "s\n\xff"`,
		"12 05MKNOD 0x0 t=P ... p=TOP p",
		"13 08RENME 0x1 t=P ... p=TOP p s=A sp=TOP h",
		"14 08RENME 0x0 t=[0:0x0:0x0] ... p=TOP q s=A sp=TOP p",
		"15 06UNLNK 0x0 t=A ... p=D a b",
		"16 06UNLNK 0x1 t=A ... p=TOP q",
		"17 07RMDIR 0x1 t=D ... p=TOP d",
	})
}

func TestOpensAndRefusalsOnRequest(t *testing.T) {
	v := harness.Start(t, harness.Options{Flags: []string{"--audit-refusals"}})
	v.Write("f", "text")
	v.Chmod("f", 0o600)
	register(v, "-m", "+open,+ATIME +NOPEN")
	v.Read("f")
	v.Status()
	harness.WantErrno(t, "open", harness.Alice.Do(func() error { _, err := os.ReadFile(v.Path("f")); return err }), unix.EACCES)
	harness.WantErrno(t, "mkdir", harness.Alice.Do(func() error { return os.Mkdir(v.Path("d"), 0o755) }), unix.EACCES)
	lines := v.Lfs("changelog", "vol").OK().Lines()
	harness.WantLines(t, "changelog", briefs(t, lines), []string{"1 10OPEN f", "2 19ATIME f", "3 11CLOSE nid=0@lo", "4 24NOPEN f"})
	if want := " u=61001:61001 nid=0@lo m=r-- p="; !strings.Contains(lines[3], want) {
		t.Errorf("want %q in %q", want, lines[3])
	}
}

func TestUsersShareOneIndex(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Mkdir("unseen")
		wantChangelog(t, v)
		harness.Equal(t, "first user", register(v, "-m", "MKDIR"), "cl1")
		v.Mkdir("a", "b")
		v.Remove("a")
		wantChangelog(t, v, "1 02MKDIR a", "2 02MKDIR b")
		harness.Equal(t, "second user", register(v, "-m", "RMDIR"), "cl2")
		info := v.FeedInfo("cl2")
		harness.Equal(t, "its start, backlog and abort size", fmt.Sprint(info.AckedSeq, info.Pending(), info.Policy.AbortSize), "2 0 0")
		v.Mkdir("c")
		v.Remove("b")
		all := []string{"1 02MKDIR a", "2 02MKDIR b", "3 02MKDIR c", "4 07RMDIR b"}
		harness.WantLines(t, "changelog", wantUsersAgree(t, v, 1, "cl1", "cl2"), all)
		harness.WantLines(t, "from 2 to 3", changelog(t, v, "2", "3"), all[1:3])
		harness.WantLines(t, "with words for bounds", changelog(t, v, "cl1", "-"), all)
		harness.WantLines(t, "beyond the end", changelog(t, v, "5"), nil)

		harness.Equal(t, "clear's output", v.Lfs("changelog_clear", "vol", "cl1", "0").OK().Stdout, "")
		wantChangelog(t, v, all[2:]...)
		v.Lfs("changelog_clear", "vol-MDT0000", "cl2", "3").OK()
		wantChangelog(t, v, all[3:]...)

		harness.Equal(t, "deregister", v.Lfs("changelog_deregister", "vol", "cl2").OK().Text(), "vol: Deregistered changelog user #2")
		v.Remove("c")
		wantChangelog(t, v)
		v.Lfs("feed", "destroy", "cl1").OK()
		v.Restart()
		v.NewFeed(format.Global, "--name", "cl3")
		harness.Equal(t, "the user after all have left", register(v), "cl4")
		v.Mkdir("e")
		wantChangelog(t, v, "5 02MKDIR e")
	})
}

func TestIndexSurvivesRestartsAndRescans(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	register(v)
	v.Mkdir("a", "b")
	v.Lfs("changelog_clear", "vol", "cl1", "1").OK()
	register(v)
	v.Crash()
	v.Mkdir("c")
	harness.WantLines(t, "after a kill", wantUsersAgree(t, v, 2, "cl1", "cl2"), []string{"2 02MKDIR b", "3 02MKDIR c"})
	v.Restart()
	v.Peek("cl1")
	v.Lfs("feed", "rescan", "cl2").OK()
	register(v)
	var marks []string
	for _, record := range wantUsersAgree(t, v, 2, "cl1", "cl2", "cl3") {
		if _, mark, found := strings.Cut(record, "00MARK "); found {
			marks = append(marks, mark)
		}
	}
	harness.WantLines(t, "marks", marks, []string{"gap", "gap_end", "gap", "gap_end"})
}

func TestIndexSurvivesAnAbortByMaxLog(t *testing.T) {
	v := harness.Start(t, harness.Options{Flags: []string{"--max-log", "256K"}})
	register(v)
	v.Mkdir("first")
	register(v)
	n := 0
	harness.WaitFor(t, "the abort", func() bool {
		for range 50 {
			n++
			v.Symlink(strings.Repeat("x", 2000), strconv.Itoa(n))
			v.Remove(strconv.Itoa(n))
		}
		return v.FeedInfo("cl1").Aborted
	})
	late := v.Lfs("changelog_register", "vol", "-n").OK()
	if !strings.Contains(late.Stderr, "lfs feed resume cl3") {
		t.Errorf("a user who joins an aborted changelog is not told: %v", late)
	}
	records := wantUsersAgree(t, v, 1, "cl1", "cl2", "cl3")
	last := len(records)
	harness.Equal(t, "the last record", records[last-1], fmt.Sprintf("%d 00MARK aborted", last))
	v.Lfs("changelog_deregister", "vol", "cl1").OK()
	v.Lfs("changelog_clear", "vol", "cl2", "0").OK()
	v.Lfs("feed", "resume", "cl2").OK()
	v.Peek("cl3")
	v.Mkdir("again")
	records = wantUsersAgree(t, v, last+1, "cl2", "cl3")
	harness.Equal(t, "the first record after it", records[0], fmt.Sprintf("%d 00MARK gap", last+1))
	harness.Equal(t, "the latest record", records[len(records)-1], fmt.Sprintf("%d 02MKDIR again", last+len(records)))
}

func TestFollowersMissNothingThatOneUserClears(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	const total = 300
	endless := harness.Spawn(t, v.Command("lfs", "changelog", "--follow", "vol"))
	bounded := harness.Spawn(t, v.Command("lfs", "changelog", "-f", "vol", "0", strconv.Itoa(total)))
	register(v)
	register(v)
	var want []string
	for i := 1; i <= total; i++ {
		v.Mkdir(fmt.Sprint("d", i))
		want = append(want, fmt.Sprintf("%d 02MKDIR d%d", i, i))
		if i%20 == 0 {
			harness.Check(t, v.Client().ChangelogClear(harness.Context(t), "cl1", 0))
		}
	}
	harness.WantLines(t, "the bounded follower", briefs(t, bounded.Wait().OK().Lines()), want)
	endless.WaitForOutput(fmt.Sprintf(" d%d\n", total))
	v.Stop()
	result := endless.Wait()
	result.Fails(syscall.ENOTCONN, "stopped")
	harness.WantLines(t, "the endless follower", briefs(t, result.Lines()), want)
}

func TestChangelogExitStatuses(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global)
	register(v)
	v.Mkdir("a", "b", "c")
	v.Lfs("changelog_clear", "vol", "cl1", "2").OK()
	v.Lfs("changelog_clear", "vol", "cl1", "2").OK()
	for line, errno := range map[string]syscall.Errno{
		"changelog_clear vol cl9 0":          unix.ENOENT,
		"changelog_clear vol " + feed + " 0": unix.ENOENT,
		"changelog_deregister vol " + feed:   unix.ENOENT,
		"changelog_clear vol cl1 4":          unix.EINVAL,
		"changelog_clear vol cl1 1":          unix.EINVAL,
		"changelog_clear vol cl1 all":        unix.EINVAL,
		"changelog_register vol -m CRAET":    unix.EINVAL,
		"changelog_register vol -m +NOPEN":   unix.EOPNOTSUPP,
		"changelog other-MDT0000":            unix.ENOTCONN,
		"changelog_clear vol cl1":            4,
	} {
		v.Lfs(strings.Fields(line)...).Fails(errno)
	}
	for _, line := range []string{"changelog vol", "changelog_clear vol cl1 0", "changelog_register vol", "changelog_deregister vol cl1"} {
		v.RunAs(harness.Alice, "lfs", strings.Fields(line)...).Fails(unix.EACCES, "only root")
	}
	wantChangelog(t, v, "3 02MKDIR c")
}
