package capi_test

import (
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

var everyField = format.Entry{
	Type: format.TypeRename, Seq: 2, Cookie: 3, Time: 4, Result: syscall.EIO, Flags: 6, Epoch: 8,
	FID: format.FID{Seq: 1 << 40, OID: 9, Ver: 1}, Parent: format.FID{OID: 10},
	Caller:    format.Caller{UID: 11, GID: 12, Cap: 13, PID: 16, Comm: "comm"},
	OpenFlags: 14, Mode: 15, Path: "/new\xff",
	Stat: format.Stat{
		Valid: true, Size: 1 << 33, Owner: 17, Group: 18, Nlink: 19,
		Atime: format.FileTime{Sec: -20, Nsec: 21}, Mtime: format.FileTime{Sec: 22, Nsec: 23}, Ctime: format.FileTime{Sec: 24, Nsec: 25},
	},
	OldPath: "/old", OldParent: format.FID{Seq: 26}, Other: format.FID{Seq: 27}, Target: "target",
	Changed: 28, Xattr: "user.x", Event: format.EventGap, Subject: "subject", Reason: "why", Since: 29,
}

const everyFieldPrinted = "7 2 3 4 5 6 8 [0x10000000000:0x9:0x1] [0:0xa:0x0] 11 12 13 14 15 /new\xff 16 comm " +
	"8589934592 17 18 19 -20.21 22.23 24.25 /old [0x1a:0x0:0x0] [0x1b:0x0:0x0] target 28 user.x gap subject why 29"

func TestWalk(t *testing.T) {
	t.Parallel()
	program := asC.program(t, "testdata/walk.c")

	t.Run("every field and padding", func(t *testing.T) {
		entries, want := everyField.Append(nil), []string{everyFieldPrinted}
		for _, n := range []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, format.MaxPath} {
			text := strings.Repeat("x", n)
			entries = (&format.Entry{Path: text, Target: text, Since: 1}).Append(entries)
			want = append(want, "0 0 0 0 0 0 0 [0:0x0:0x0] [0:0x0:0x0] 0 0 0 0 0 "+strings.TrimSpace(text+" "+text)+" 1")
		}
		harness.WantLines(t, "entries", harness.Run(t, exec.Command(program, "print", scratchFile(t, entries))).OK().Lines(), want)
	})

	t.Run("damage", func(t *testing.T) {
		harness.Run(t, exec.Command(program, "damage", scratchFile(t, everyField.Append(everyField.Append(nil))))).OK()
	})

	drain := func(t *testing.T, path string, count int) (perCPUSecond float64) {
		var perSecond float64
		_, err := fmt.Sscan(harness.Run(t, exec.Command(program, "drain", path, fmt.Sprint(count))).OK().Stdout, &perCPUSecond, &perSecond)
		harness.Check(t, err)
		t.Logf("%.1f million entries a second, %.1f million per second of the reader's CPU time", perSecond/1e6, perCPUSecond/1e6)
		return perCPUSecond
	}

	// CPU time, because other tests share the machine.
	t.Run("speed", func(t *testing.T) {
		typical := format.Entry{Path: "/srv/cameras/cam1/frame-000001.jpg", Caller: everyField.Caller, Stat: everyField.Stat}
		var entries []byte
		for range 250 {
			entries = typical.Append(entries)
		}
		if rate := drain(t, scratchFile(t, entries), 10_000_000); rate < 5e6 {
			t.Errorf("%.0f entries a second, want 5 million", rate)
		}
	})

	t.Run("feed", func(t *testing.T) {
		const count = 5000
		v := harness.Start(t, harness.Options{})
		feed := v.NewFeed(format.Global, "--mask", "create")
		for i := range count {
			v.Touch(fmt.Sprint(i))
		}
		drain(t, v.FeedPath(feed), count)
		v.Expect(feed)
	})
}
