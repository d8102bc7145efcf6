package replicas

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestChurnWhileStoppedLeavesNothingOver(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo kept >kept")
	feed := m.NewFeed(format.Global, "--mask", "create,rename,delete")
	r.stop()
	m.sh("mkdir -p top/{0..9}")
	for i, name := range harness.Numbered("f", 1000) {
		path := "top/" + string(rune('0'+i%10)) + "/" + name
		m.Write(path, "text")
		m.Rename(path, path+".renamed")
	}
	m.sh("mv top moved; rm -r moved; echo more >>kept")
	harness.Equal(t, "the master's history", len(m.Drain(feed)), 3*1000+2*11+1)
	wantAtMost(t, "the bytes sent", r.wire.carried(func() {
		r.start()
		r.matches("the replica")
	}), 32<<10)
	info := r.seen()
	harness.Equal(t, "what is confirmed", info.Confirmed, r.info().NextToExpect)
	harness.Equal(t, "whether all is confirmed", info.NextToSend == info.Confirmed && info.BehindSince.IsZero(), true)
	for _, s := range []*site{m, r} {
		harness.WaitFor(t, "what was kept for the batch to go", func() bool {
			left, _ := os.ReadDir(s.under.Path(format.StateDirName + "/undo"))
			return len(left) == 0
		})
	}
}

func TestRenamesTravelAsRenames(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "mkdir dir; for i in 1 2 3 4; do "+fill("dir/$i", 25)+"done; "+fill("x", 2)+fill("y", 2))
	fids := []format.FID{r.FID("dir"), r.FID("x"), r.FID("y")}
	r.pause()
	m.sh("mv dir once; mv once twice; mv x t; mv y x; mv t y; echo edit >>x")
	wantAtMost(t, "the bytes sent", r.wire.carried(func() {
		r.wire.reconnect()
		r.wait()
	}), 32<<10)
	r.matches("the replica")
	for i, name := range []string{"twice", "y", "x"} {
		harness.Equal(t, "the FID of "+name, r.FID(name), fids[i])
	}
}

func TestAReplicaThatOutlastsTheLogConverges(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{Flags: []string{"--max-log", "256K"}}, fill("still", 8)+fill("over", 2)+"echo text >gone; mkdir d")
	m.Lfs("undo", "on", format.Global, "--max-size", "1M").OK()
	r := m.replica("copy", format.Global, harness.Options{})
	r.pause()
	m.sh(fill("over", 1) + "rm gone")
	harness.WaitFor(t, "the log to let the replica's records go", func() bool {
		for _, name := range harness.Numbered("d/churn", 100) {
			m.Touch(name)
			m.Remove(name)
		}
		return strings.Contains(m.problems(), "will need a rescan")
	})
	m.Lfs("status", "--check").Fails(syscall.EUCLEAN, "replica copy")
	r.Lfs("status", "--check").Fails(syscall.EUCLEAN, "unreachable")
	wantAtMost(t, "the bytes sent", r.wire.carried(func() {
		r.wire.reconnect()
		r.matches("the replica")
	}), mib+64<<10)
	harness.Equal(t, "the problems", m.problems()+r.problems(), "")
}

func TestAFullReplicaKeepsItsEpoch(t *testing.T) {
	t.Parallel()
	// The first batch is refused before it is sent, and the second while it is applied.
	for name, script := range map[string]string{"staging": fill("new", 14), "applying": "rm gone; mv old d/old; " + fill("d/old", 8)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMaster(t, harness.Options{}, fill("old", 8)+"mkdir d; echo text >gone")
			r := m.replica("copy", format.Global, harness.Options{FS: harness.NewFS(t, harness.Tmpfs, 80*mib)}, "--interval", "1h")
			want, cursor := r.under.DescribeAll("."), r.info().NextToExpect
			ballast := harness.NewTree(t, r.FS.Dir)
			ballast.Shell(root, "fallocate -l $(( $(df -B1 --output=avail . | tail -1) - 12 * 2**20 )) ballast").OK()
			m.sh("echo more >>gone; mkdir e; " + script)
			r.Lfs("replica", "wait", "--timeout", "0.1").Fails(syscall.ETIMEDOUT)
			r.becomes(llapi.ReplicaStuck)
			harness.WaitFor(t, "the master to be told", func() bool { return strings.Contains(m.problems(), "the replica says") })
			harness.WaitFor(t, "the last epoch to show", func() bool { return strings.Join(r.Names(), "") == "d dirgone fileold file" })
			r.wire.cut() // Or it would try again.
			r.becomes(llapi.ReplicaDisconnected)
			harness.WantLines(t, "the full replica", r.shown("."), want)
			harness.Equal(t, "its cursor", r.info().NextToExpect, cursor)
			harness.Equal(t, "the master's", r.seen().Confirmed, cursor)
			ballast.Remove("ballast")
			r.wire.reconnect()
			r.matches("once there is room")
		})
	}
}

func TestAGapOnTheMasterIsRescanned(t *testing.T) {
	t.Parallel()
	m, r := pair(t, fill("still", 8)+fill("edited", 8)+"mkdir -p d/sub; echo 1 >d/sub/f; echo 2 >gone; echo 3 >same")
	harness.WaitFor(t, "the files to be older than any gap", func() bool { return format.Now()-format.Time(unix.TimespecToNsec(m.Stat("same").Ctim)) > 2e8 })
	m.stop()
	m.sh(`echo x | dd of=edited bs=1M seek=3 conv=notrunc status=none; rm gone; mv d e; mkdir -p new/deep; echo 4 >new/deep/f
		cp -p same was; echo 5 >same; touch -r was same; rm was`)
	wantAtMost(t, "the bytes sent", r.wire.carried(func() {
		m.start()
		r.matches("the replica")
	}), mib+64<<10)
}

func TestChangesUnderAReplicaAreMended(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "mkdir d; echo 1 >d/f; echo 2 >g; echo 3 >h")
	const damage = "cp -p g was; echo 9 >g; touch -r was g; rm was d/f; touch extra; chmod 600 h"
	r.stop()
	r.sh(damage)
	r.start()
	r.matches("after changes while it was stopped")
	harness.Equal(t, "status tells", r.noticed("may have been changed"), true)

	r.under.Shell(root, damage).OK()
	for _, s := range []*site{m, r} {
		result := s.Lfs("replica", "verify")
		harness.Equal(t, "the status", result.Code, int(syscall.EUCLEAN))
		harness.WantLines(t, "the differences", strings.Split(strings.TrimSuffix(strings.ReplaceAll(result.Stdout, r.Dir, ""), "\t-\n"), "\t-\n"), []string{
			"attrib\tdir\t", "attrib\tdir\t/d", "restore\tfile\t/d/f", "remove\tfile\t/extra", "content\tfile\t/g", "attrib\tfile\t/h",
		})
	}
	m.Lfs("replica", "verify", "copy", "--repair").OK()
	r.matches("after the repair")
}

func TestARollbackOnTheMasterArrives(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "mkdir -p d/sub; echo 1 >d/sub/f; echo 2 >g")
	m.Lfs("undo", "on", format.Global).OK()
	m.Lfs("epoch", "mark", "m").OK()
	m.sh("rm -r d; echo 3 >g")
	r.matches("after the removal")
	m.Lfs("rollback", "--to", "m", "--yes").OK()
	r.matches("after the rollback")
}

func TestAReplicaServesAloneAndIsPromoted(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f")
	before := r.info()
	m.stop()
	r.becomes(llapi.ReplicaDisconnected)
	r.Flags = nil
	r.Restart()
	wantText(t, "status", r.problems(), "is unreachable")
	harness.Equal(t, "the file", r.Read("f"), "one\n")
	harness.Equal(t, "its size", r.som("f"), llapi.SizeLazy)
	harness.Equal(t, "the cursor after a restart", r.info().NextToExpect, before.NextToExpect)
	harness.Equal(t, "the generation", r.info().Generation, before.Generation)

	r.Lfs("replica", "promote").OK()
	r.Lfs("replica", "promote").Fails(syscall.ENOENT, "is no replica")
	r.Write("f", "two\n")
	r.Crash()
	m.start()
	r.Write("f", "three\n")
	harness.Equal(t, "the promoted file", r.Read("f"), "one\ntwo\nthree\n")
	harness.Equal(t, "its problems", r.problems(), "")
	harness.Equal(t, "the master's cursor", r.seen().Confirmed, before.NextToExpect)
}
