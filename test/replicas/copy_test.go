package replicas

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

const everyKind = `mkdir -p d/sub empty; echo text >d/f; ln d/f d/sub/again; ln -s ../nowhere d/link; mkfifo d/fifo; mknod d/null c 1 3
truncate -s 1G sparse; echo middle | dd of=sparse bs=1M seek=500 conv=notrunc status=none
touch -- $'odd\n"$(x)\e[2J\xff' -dash "$(printf 'n%.0s' {1..255})"
chown 1234:5678 d/f; chmod 4750 d/f; setfacl -m u:99:rx d/f; setfacl -dm g:98:rwx d/sub
touch -h -d '2001-02-03 04:05:06.789' d/link d/f d
`

func TestEverythingArrives(t *testing.T) {
	t.Parallel()
	for _, kinds := range [][2]string{{harness.Ext4, harness.XFS}, {harness.Btrfs, harness.Tmpfs}} {
		t.Run(kinds[0]+"-"+kinds[1], func(t *testing.T) {
			script := strings.ReplaceAll(everyKind, "1G", "24M")
			script = strings.ReplaceAll(script, "seek=500", "seek=10")
			m := newMaster(t, on(t, kinds[0]), "mkdir old; cd old; "+script)
			harness.Check(t, unix.Setxattr(m.Path("old/d/f"), "user.note", []byte("a\x00b"), 0))
			r := m.replica("copy", format.Global, on(t, kinds[1]))
			m.sh("mkdir new; cd new; " + script)
			r.matches("the copy")
			for _, dir := range []string{"old", "new"} {
				wantAtMost(t, "the blocks of a sparse file", r.Stat(dir+"/sparse").Blocks, 64)
				harness.Equal(t, "the atime", r.Stat(dir+"/d/f").Atim, m.Stat(dir+"/d/f").Atim)
			}
			m.sh("fallocate --punch-hole --offset 10M --length 1M old/sparse")
			r.matches("after a hole was punched")
			harness.Equal(t, "the blocks that are left", r.Stat("old/sparse").Blocks, 0)
			r.Lfs("replica", "verify").OK()
		})
	}
}

func TestPathsBeyondPathMax(t *testing.T) {
	t.Parallel()
	const descend = `name=$(printf 'd%.0s' {1..200}); for i in {1..25}; do mkdir -p $name; cd $name; done; `
	m, r := pair(t, descend+"echo one >f")
	m.sh(descend + "echo two >>f; echo three >g")
	r.wait()
	harness.Equal(t, "the files", r.sh(descend+"cat f g"), "one\ntwo\nthree")
}

func TestTheReplicaIsReadOnly(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "mkdir d; echo text >f")
	for what, err := range map[string]error{
		"create": unix.Mknod(r.Path("new"), unix.S_IFREG, 0), "mkdir": unix.Mkdir(r.Path("new"), 0), "append": harness.Append(r.Path("f"), "x"),
		"unlink": unix.Unlink(r.Path("f")), "rmdir": unix.Rmdir(r.Path("d")), "rename": unix.Rename(r.Path("f"), r.Path("g")),
		"link": unix.Link(r.Path("f"), r.Path("g")), "symlink": unix.Symlink("f", r.Path("g")), "chmod": unix.Chmod(r.Path("."), 0),
		"truncate": unix.Truncate(r.Path("f"), 0), "utimes": unix.Utimes(r.Path("f"), nil), "xattr": unix.Setxattr(r.Path("f"), "user.a", nil, 0),
		"tmpfile": func() error { _, err := unix.Open(r.Path("d"), unix.O_TMPFILE|unix.O_RDWR, 0); return err }(),
	} {
		harness.WantErrno(t, what, err, syscall.EROFS)
	}
	r.Lfs("undo", "on", format.Global).OK()
	r.Lfs("rollback", "--to", "0", "--yes").Fails(syscall.EROFS, "is a replica")
	r.Lfs("permit", "take").Fails(syscall.EPERM, "without --writable")
	m.Write("f", "more\n")
	r.matches("afterwards")
}

func TestTheFirstCopyResumesBesideWrites(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, fill("a", 12)+fill("b", 12)+fill("c", 12)+"mkdir d; echo one >d/f")
	r := m.invite("copy", format.Global, harness.Options{})
	r.wire.stallAfter(20 * mib)
	r.start()
	harness.WaitFor(t, "progress to show", func() bool {
		info := r.info()
		return info.State == llapi.ReplicaCopying && info.BytesDone > 18*mib && info.Bytes >= 36*mib && info.Files == 4
	})
	harness.WantLines(t, "the replica meanwhile", r.Names(), nil)
	r.Lfs("replica", "promote").Fails(syscall.ENODATA, "first copy")
	m.sh("echo two >>d/f; mv d e; " + fill("a", 1) + fill("b", 1) + fill("c", 1))
	r.Kill()
	r.wire.cut()
	r.wire.reconnect()
	sent := r.wire.carried(func() {
		r.start()
		r.matches("the copy")
	})
	wantAtMost(t, "the bytes of the second try", sent, 22*mib)
}

func TestABatchHasTheContentsOfItsEpoch(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, fill("a", 16)+fill("b", 16)+fill("c", 16))
	want := m.under.DescribeAll(".")
	r := m.invite("copy", format.Global, harness.Options{}, "--interval", "1h")
	r.wire.stallAfter(mib)
	r.start()
	harness.WaitFor(t, "the copy to be under way", r.wire.stalled)
	m.sh(fill("a", 16) + "truncate -s 1M b; rm c")
	r.wire.reconnect()
	r.becomes(llapi.ReplicaFollowing)
	harness.WantLines(t, "the first copy", r.under.DescribeAll("."), want)
	r.matches("the next batch")
}

func TestOnlyNetEffectsAreSent(t *testing.T) {
	t.Parallel()
	m, r := pair(t, fill("big", 16)+fill("again", 1), "--interval", "1h")
	step := func(what, script string, most int64) {
		t.Helper()
		wantAtMost(t, what, r.wire.carried(func() { m.sh(script); r.wait() }), most)
		r.matches(what)
	}
	step("a file that came and went", "mkdir t; "+fill("t/temporary", 4)+"rm -r t", 8<<10)
	step("a file rewritten a hundred times", "for i in {1..100}; do "+fill("again", 1)+"done", mib+64<<10)
	step("4 KiB of a large file", "dd if=/dev/urandom of=big bs=4K seek=999 count=1 conv=notrunc status=none", 16<<10)
	step("an append", "echo more >>big", 16<<10)
	step("metadata", "mv big large; ln large second; chmod 600 large; truncate -s 9M large", 8<<10)
}

func TestAFileThatIsNeverClosedArrivesInTime(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "head -c 4096 /dev/zero >mapped", "--max-lag", "0.4")
	busy, stop := m.Open("log", os.O_CREATE|os.O_WRONLY), make(chan struct{})
	writing := harness.Go(func() (err error) {
		for ; err == nil; _, err = busy.WriteString("line\n") {
			select {
			case <-stop:
				return nil
			default:
			}
		}
		return err
	})
	// Looking under the mount asks the master for nothing.
	harness.WaitFor(t, "three batches amid the writes", func() bool { return r.info().Batches > 4 && r.under.Stat("log").Size > 0 })
	close(stop)
	harness.Check(t, harness.Receive(t, "the writer", writing))

	// A process of its own maps the file, as a fault in this one could stall the collector.
	mapper := m.Child(root, "map", m.Path("mapped"), "through memory")
	mapper.WaitForOutput("written")
	within(t, 15*time.Second, "the mapped write", func() bool { return strings.HasPrefix(r.under.Read("mapped"), "through memory") })
}

func TestTheIntervalHoldsBatchesBack(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f; mkdir d", "--interval", "1h")
	batches := r.info().Batches
	m.sh("echo two >>f; echo new >d/g; mkdir e; echo deep >e/h")
	harness.WaitFor(t, "the master to tell", func() bool { return !r.seen().BehindSince.IsZero() })
	harness.WantLines(t, "the replica", r.Names(), []string{"d dir", "f file"})
	harness.Equal(t, "the batches", r.info().Batches, batches)

	// Each open waits for what is pending of its file.
	harness.Equal(t, "a changed file", r.Read("f"), "one\ntwo\n")
	for i, script := range []string{"echo %d >d/new%[1]d", "mkdir n%d; echo %[1]d >n%[1]d/f", "echo %d >t; mv t f"} {
		m.sh(fmt.Sprintf(script, i))
		harness.Equal(t, script, r.Read([]string{"d/new0", "n1/f", "f"}[i]), fmt.Sprintln(i))
	}
	m.sh("mkdir n2; echo swapped >n2/f; mv n1 old; mv n2 n1")
	harness.Equal(t, "a file whose directory was replaced", r.Read("n1/f"), "swapped\n")
	m.sh("mkdir n2; echo again >n2/f; rm -r n1; mv n2 n1")
	harness.Equal(t, "a file whose directory was removed and replaced", r.Read("n1/f"), "again\n")
	m.sh("mv n1 n3")
	harness.Equal(t, "a file in a working directory that has moved", r.sh("cd n1; cat f"), "again")
	for _, word := range []string{"first", "second"} {
		m.sh("printf '#!/bin/sh\\necho " + word + "' >t; chmod +x t; mv t program")
		harness.Equal(t, "a program", harness.Run(t, exec.Command("env", r.Path("program"))).OK().Text(), word)
	}
	m.Remove("f")
	_, err := os.Open(r.Path("f"))
	harness.WantErrno(t, "a deleted file", err, syscall.ENOENT)

	batches = r.info().Batches
	m.Write("other", "text")
	r.Read("d/g")
	harness.Equal(t, "the batches after opening an unchanged file", r.info().Batches, batches)
}

func TestOnlyTheFilesetIsSent(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, `mkdir -p a/in/pruned a/out/tree/deep b; echo 1 >a/in/f; echo 2 >a/in/pruned/secret; echo 3 >a/out/secret
		echo 4 >b/single; echo 5 >b/secret; echo 6 >a/out/tree/deep/f; ln a/in/f a/out/link`)
	m.NewFileset("some", "a/in", "b/single")
	m.Lfs("fileset", "remove", "some", m.Path("a/in/pruned")).OK()
	r := m.replica("copy", "some", harness.Options{})
	step := func(script string, want ...string) {
		t.Helper()
		m.sh(script)
		r.wait()
		harness.WantLines(t, script, harness.Sorted(strings.Fields(r.sh(`grep -r . | tr -d '\0'`))), harness.Sorted(want))
		r.Lfs("replica", "verify").OK()
	}
	step("true", "a/in/f:1", "b/single:4")
	step("echo 7 >a/out/link; echo 8 >b/other; echo 9 >a/in/pruned/other", "a/in/f:7", "b/single:4")
	step("mv a/out/tree a/in; mv a/in/f a/out", "a/in/tree/deep/f:6", "b/single:4")
	step("echo 10 >b/saved; mv b/saved b/single", "a/in/tree/deep/f:6", "b/single:10")
	step("mv a/in/tree/deep a/in; mv a/in/tree a/out; mkdir c; mv a/in c/moved", "c/moved/deep/f:6", "b/single:10")
	harness.WantLines(t, "the names", r.Names(), []string{"b dir", "b/single file", "c dir", "c/moved dir", "c/moved/deep dir", "c/moved/deep/f file"})
	m.Lfs("fileset", "add", "some", m.Path("a/out/secret")).OK()
	m.Lfs("fileset", "remove", "some", m.Path("b/single")).OK()
	step("true", "c/moved/deep/f:6", "a/out/secret:3")
	m.Lfs("fileset", "destroy", "some").Fails(syscall.EBUSY, "replica copy")
}

func TestAReplicaHasFeedsAndReplicasOfItsOwn(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, "chmod 777 .")
	r := m.replica("copy", format.Global, harness.Options{Flags: []string{"--listen", "127.0.0.1:0"}})
	second := r.replica("second", format.Global, harness.Options{})
	r.Lfs("replica", "add", "third", "--fileset", format.Global, "--writable").Fails(syscall.EOPNOTSUPP, "writable")
	sites, feeds := []*site{m, r, second}, []string{}
	for _, s := range sites {
		feeds = append(feeds, s.NewFeed(format.Global, "--mask", "replicate,open"))
	}
	for _, step := range []struct {
		script string
		typ    format.Type
	}{
		{"mkdir d", format.TypeCreate}, {"echo text >f", format.TypeCreate}, {"echo more >>f", format.TypeWrite}, {"echo more >>f", format.TypeClose},
		{"mv f d/g", format.TypeRename}, {"chmod 600 d/g", format.TypeAttrib}, {"ln d/g h", format.TypeLink}, {"rm h", format.TypeUnlink},
	} {
		m.Shell(alice, step.script).OK()
		var first format.Entry
		for i, s := range sites {
			if s != m {
				s.wait()
			}
			entries := harness.OfType(s.Drain(feeds[i]), step.typ)
			if len(entries) == 0 {
				t.Fatalf("%s: %s has no %v entry", step.script, s.Name, step.typ)
			}
			e := entries[len(entries)-1]
			if s == m {
				first = e
			}
			if e.Cookie == 0 || e.Cookie != first.Cookie || e.Caller != first.Caller || e.Caller.UID != alice.UID ||
				s.Rel(e.Path) != m.Rel(first.Path) || e.Flags&format.FlagFinished != first.Flags&format.FlagFinished {
				t.Errorf("%s: %s has %+v, and the master %+v", step.script, s.Name, e, first)
			}
		}
	}
	second.matches("the replica's replica")
}

func TestAChangeByANameOutsideTheFilesetArrives(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, "mkdir in out; for i in 1 2 3; do echo old >in/f$i; ln in/f$i out/g$i; done; for i in {1..600}; do ln in/f3 out/h$i; done")
	m.NewFileset("in", "in")
	r := m.replica("copy", "in", harness.Options{})
	for i := range 3 {
		m.sh(fmt.Sprintf("mv in/f%d in/moved%[1]d", i+1))
		r.wait()
		m.sh(fmt.Sprintf("ls -l out >/dev/null; echo new >>out/g%d", i+1))
		r.matchesAt("the replica", "in")
	}
}
