package replicas

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

// leased returns a master with a writable replica of all of it. Their clocks are far apart.
func leased(t *testing.T, script string, flags ...string) (m, r *site, c *clock) {
	c = newClock(t)
	m = newMaster(t, c.options(time.Hour, harness.Options{}), script)
	return m, m.replica("cache", format.Global, c.options(1000*time.Hour, harness.Options{}), append(flags, "--writable")...), c
}

func (s *site) take(flags ...string) {
	s.t.Helper()
	s.Lfs(append([]string{"permit", "take"}, flags...)...).OK()
}

// writable tries a change that leaves nothing.
func (s *site) writable(name string) bool {
	s.t.Helper()
	file, err := os.OpenFile(s.Path(name), os.O_WRONLY, 0)
	if err == nil {
		file.Close()
	} else if !errors.Is(err, syscall.EROFS) {
		s.t.Fatal(err)
	}
	return err == nil
}

func (s *site) handsBack() {
	s.t.Helper()
	harness.WaitFor(s.t, "the permit to come back", func() bool { return s.info().Permit == nil && s.seen().Permit == nil })
}

func TestThePermitPassesThereAndBack(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{Flags: []string{"--audit-refusals"}}, "mkdir -m 777 -p in/d out; echo one >in/f; ln in/f out/link")
	m.NewFileset("in", "in")
	r := m.replica("cache", "in", on(t, harness.Ext4), "--writable", "--interval", "1h")
	other := m.replica("other", format.Global, harness.Options{}, "--writable")
	refusals := m.NewFeed("in", "--mask", "err")
	early := m.Open("in/f", os.O_WRONLY|os.O_APPEND)
	write(t, early, "two\n")
	r.take()
	harness.Equal(t, "what it caught up with", r.under.Read("in/f"), "one\ntwo\n")

	_, writeErr := early.WriteString("lost")
	for what, err := range map[string]error{
		"an old descriptor": writeErr, "a link from outside": harness.Append(m.Path("out/link"), "x"), "mkdir": unix.Mkdir(m.Path("in/new"), 0),
		"moving the top": unix.Rename(m.Path("in"), m.Path("gone")), "moving in": unix.Rename(m.Path("out"), m.Path("in/out")),
		"beside the replica's fileset": unix.Mkdir(r.Path("beside"), 0), "the replica's top": unix.Rename(r.Path("in"), r.Path("gone")),
	} {
		harness.WantErrno(t, what, err, syscall.EROFS)
	}
	if entries := m.Drain(refusals); len(entries) < 4 || entries[0].Result != syscall.EROFS {
		t.Errorf("FF_ERR has %v", m.Briefs(entries))
	}
	m.Write("out/free", "text")
	other.Lfs("permit", "take").Fails(syscall.EBUSY, "replica cache holds")
	m.Lfs("replica", "remove", "cache").Fails(syscall.EBUSY, "revoke")
	m.Lfs("fileset", "add", "in", m.Path("out")).Fails(syscall.EBUSY, "holds the permit")
	m.Lfs("rollback", "--to", "1", "--yes").Fails(syscall.EBUSY, "holds the permit")

	feeds := []string{r.NewFeed(format.Global, "--mask", "create"), m.NewFeed("in", "--mask", "create"), other.NewFeed(format.Global, "--mask", "create")}
	other.wait()
	other.Drain(feeds[2])
	r.Shell(alice, "echo hers >in/d/hers").OK()
	r.sh("echo three >>in/f; mv in/f in/d/g")
	var status []struct {
		Holder, State string
		Until         time.Time
		UnsentFiles   int `json:"unsent_files"`
		UnsentBytes   int `json:"unsent_bytes"`
	}
	r.Lfs("permit", "status", "--json").OK().JSON(&status)
	if s := status[0]; s.Holder != "cache" || s.State != "held" || time.Until(s.Until) < 0 || s.UnsentFiles != 2 || s.UnsentBytes != 19 {
		t.Errorf("status is %+v", s)
	}
	r.Lfs("permit", "release").OK()
	r.Lfs("permit", "release").Fails(syscall.ENOENT, "does not hold")
	harness.Equal(t, "the file's other name", m.Read("out/link"), "one\ntwo\nthree\n")
	harness.Equal(t, "who may write", [2]bool{m.writable("in/d/g"), r.writable("in/d/g")}, [2]bool{true, false})
	other.matches("the other replica")
	made := r.Drain(feeds[0])[0]
	for i, s := range []*site{m, other} {
		if e := s.Drain(feeds[i+1]); len(e) != 1 || e[0].Cookie != made.Cookie || e[0].Cookie == 0 || e[0].Caller != made.Caller || e[0].Caller.UID != alice.UID {
			t.Errorf("%s has %+v for %+v", s.Name, e, made)
		}
	}

	fid := r.FID("in/d/hers")
	m.sh("echo more >>in/d/hers; mv in/d/hers in")
	r.matchesAt("the former holder", "in")
	harness.Equal(t, "the FID of the file that it made", r.FID("in/hers"), fid)
}

func TestFilesetsThatShareNothingAreLentTogether(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, "mkdir a b c c/pruned; touch a/f b/f; ln a/f b/link")
	var caches []*site
	for _, name := range []string{"a", "b", "c"} {
		m.NewFileset(name, name)
		caches = append(caches, m.replica("cache-"+name, name, harness.Options{}, "--writable"))
	}
	m.Lfs("fileset", "remove", "c", m.Path("c/pruned")).OK()
	caches[2].Lfs("permit", "take").Fails(syscall.EOPNOTSUPP, "pruned")
	m.sh("mv b/link link; ln link b/link")
	caches[0].take()
	caches[1].Lfs("permit", "take").Fails(syscall.EBUSY, "cache-a")
	m.Remove("b/link")
	caches[1].take()
	for i, name := range []string{"a", "b"} {
		caches[i].Write(name+"/f", name)
		caches[i].matchesAt("cache-"+name, name)
	}
}

func TestThePermitSurvivesRestarts(t *testing.T) {
	t.Parallel()
	m, r, c := leased(t, "echo one >f")
	r.take("--for", "1h")
	r.pause()
	r.Write("f", "two\n")
	r.Crash()
	r.Write("f", "three\n")
	r.Restart()
	r.Write("g", "new\n")
	r.Lfs("permit", "release").Fails(syscall.ENOTCONN, "keeps the permit")

	c.advance(50 * time.Minute)
	m.kill()
	m.start()
	c.advance(20 * time.Minute)
	harness.Equal(t, "the holder's permit", r.info().Permit.State, llapi.PermitLapsed)
	if left := time.Until(r.seen().Permit.Until); left < 39*time.Minute || m.writable("f") {
		t.Errorf("the master waits only %v after its restart", left)
	}
	r.wire.reconnect()
	harness.WaitFor(t, "the lease to be renewed", func() bool { return r.writable("f") })
	r.Lfs("permit", "release").OK()
	harness.Equal(t, "the master's files", m.Read("f")+m.Read("g"), "one\ntwo\nthree\nnew\n")
	r.matches("afterwards")
}

func TestALeaseEndsFirstForItsHolder(t *testing.T) {
	t.Parallel()
	m, r, c := leased(t, "echo one >f; echo one >g; echo one >closed")
	r.take("--for", "100")
	open := r.Open("f", os.O_WRONLY|os.O_APPEND)
	m.somBecomes("f", llapi.SizeStale)
	harness.Equal(t, "the size of a closed file", m.som("closed"), llapi.SizeStrict)
	r.pause()
	c.advance(89 * time.Second)
	write(t, open, "two\n")
	c.advance(time.Second)
	_, err := open.WriteString("refused\n")
	harness.WantErrno(t, "a write once the lease is over", err, syscall.EIO)
	harness.Equal(t, "who may write", [2]bool{m.writable("f"), r.writable("f")}, [2]bool{false, false})

	c.advance(10 * time.Second)
	harness.WaitFor(t, "the eviction", func() bool { return m.writable("g") })
	harness.Equal(t, "the permit", r.seen().Permit.State, llapi.PermitEvicted)
	c.advance(29 * time.Second)
	harness.Equal(t, "the size within the recovery timeout", m.som("f"), llapi.SizeStale)
	c.advance(time.Second)
	harness.Equal(t, "the size after it", m.som("f"), llapi.SizeStrict)

	m.sh("echo master >>g; echo master >new")
	r.wire.reconnect()
	r.handsBack()
	harness.Equal(t, "the holder's work", m.Read("f"), "one\ntwo\n")
	r.matches("afterwards")
	harness.Equal(t, "what was set aside", r.info().SetAside, "")

	r.take()
	_, err = open.WriteString("refused\n")
	harness.WantErrno(t, "a write under a later permit", err, syscall.EIO)
}

func TestRevokingAConnectedHolderLosesNothing(t *testing.T) {
	t.Parallel()
	m, r, _ := leased(t, "echo one >f", "--interval", "1h")
	m.Lfs("permit", "revoke").Fails(syscall.ENOENT, "holds a permit")
	r.take()
	r.Write("f", "two\n")
	m.Lfs("permit", "revoke").OK()
	m.Write("f", "three\n")
	r.handsBack()
	harness.Equal(t, "the file", r.Read("f"), "one\ntwo\nthree\n")
}

func TestConflictingWorkIsSetAside(t *testing.T) {
	t.Parallel()
	for name, onMaster := range map[string]string{
		"changed": "echo master >>d/f", "deleted": "rm d/f", "replaced": "echo master >t; mv t d/f", "same name": "echo master >d/new",
		"deleted directory": "rm -r d", "new file in a deleted directory": "touch e/master", "changed a deleted file": "echo master >>gone",
		"renamed a deleted file": "mv gone kept", "changed a deleted directory": "chmod 700 e",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, r, _ := leased(t, "mkdir -m 777 d e; echo one >d/f; echo one >gone; echo one >same")
			r.take("--for", "1d")
			r.pause()
			r.sh("echo cache >>d/f; chmod 4755 d/f; rm gone; rmdir e; ln -s f d/link")
			r.Shell(alice, "umask 077; echo hers >d/new").OK()
			m.Lfs("permit", "revoke", "cache").OK()
			m.sh(onMaster)
			want := m.under.DescribeAll(".")
			r.wire.reconnect()
			r.handsBack()
			r.matches("the replica")
			harness.WantLines(t, "the master", m.under.DescribeAll("."), want)

			harness.Equal(t, "status tells", r.noticed("set aside in "+r.Dir+".aside/"), true)
			aside := harness.NewTree(t, r.info().SetAside)
			harness.Equal(t, "the changed file", aside.Read("files/d/f"), "one\ncache\n")
			harness.Equal(t, "its mode", aside.Stat("files/d/f").Mode&0o7777, 0o755)
			harness.Equal(t, "the new file, to its owner", aside.Shell(alice, "cat files/d/new").OK().Text(), "hers")
			harness.WantLines(t, "the list", strings.Split(strings.TrimSpace(aside.Read("changes.txt")), "\n"), []string{
				"d/f\tcopied", "d/link\tcopied", "d/link\tnew name", "d/new\tcopied", "d/new\tnew name", "e\tremoved", "gone\tremoved",
			})
		})
	}
}

func TestWorkThatCannotBeSetAsideStays(t *testing.T) {
	t.Parallel()
	m, r, _ := leased(t, "echo one >f")
	r.take("--for", "1d")
	r.pause()
	r.Write("f", "cache\n")
	m.Lfs("permit", "revoke").OK()
	m.Write("f", "master\n")
	harness.Check(t, os.Symlink(r.Outside, r.Dir+".aside"))
	r.wire.reconnect()
	r.becomes(llapi.ReplicaStuck)
	wantText(t, "status", r.problems(), "cannot be set aside")
	harness.Equal(t, "the work", r.Read("f"), "one\ncache\n")
	harness.Check(t, os.Remove(r.Dir+".aside"))
	r.matches("once it can")
	harness.Equal(t, "the copy", harness.NewTree(t, r.info().SetAside).Read("files/f"), "one\ncache\n")
}

// evictedBehindAnother returns a cache whose unsent work waits for the holder that came after it.
func evictedBehindAnother(t *testing.T) (m, evicted, holder *site) {
	m, evicted = pair(t, "echo one >f", "--writable")
	holder = m.replica("later", format.Global, harness.Options{}, "--writable")
	evicted.take("--for", "1d")
	evicted.pause()
	evicted.Write("f", "two\n")
	m.Lfs("permit", "revoke").OK()
	holder.take("--for", "1d")
	evicted.wire.reconnect()
	harness.WaitFor(t, "the master to turn the work away", func() bool { return evicted.seen().State == llapi.ReplicaStuck })
	return m, evicted, holder
}

func TestEvictedWorkWaitsForALaterHolder(t *testing.T) {
	t.Parallel()
	m, evicted, holder := evictedBehindAnother(t)
	wantText(t, "status", m.problems(), "must wait")
	harness.Equal(t, "the file meanwhile", m.Read("f"), "one\n")
	holder.Lfs("permit", "release").OK()
	evicted.handsBack()
	harness.Equal(t, "the file afterwards", m.Read("f"), "one\ntwo\n")
	holder.matches("the later holder")
}

func TestBuildingOnADisconnectedCache(t *testing.T) {
	t.Parallel()
	goTool, err := exec.LookPath("go")
	harness.Check(t, err)
	m, r := pair(t, `mkdir tmp; echo 'module hello' >go.mod; printf 'package main\nfunc main() { println("built offline") }\n' >main.go`, "--writable")
	feed := m.NewFeed(format.Global)
	r.take("--for", "1h")
	r.pause()
	local := r.NewFeed(format.Global, "--mask", "create")
	r.Shell(root, `GOTOOLCHAIN=local GOFLAGS=-buildvcs=false GOTMPDIR=$PWD/tmp "$1" build -trimpath -o hello .`, goTool).OK()
	if made := r.Drain(local); len(made) < 5 {
		t.Fatalf("the build made too few temporary files to prove much: %v", r.Briefs(made))
	}
	sent := r.wire.carried(func() {
		r.wire.reconnect()
		r.Lfs("permit", "release").OK()
	})
	r.matches("after the build")
	wantAtMost(t, "the bytes sent", sent, r.Stat("hello").Size*101/100+32<<10)
	harness.Equal(t, "the program", m.sh("./hello 2>&1"), "built offline")
	for _, e := range m.Drain(feed) {
		if filepath.Base(e.Path) != "hello" {
			t.Errorf("the master saw %s", m.Brief(e))
		}
	}
}

func TestAMappingOnTheMasterUndoesNoWork(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "for i in {1..300}; do head -c 4096 /dev/zero >f$i; done", "--writable", "--interval", "1h")
	mapper := m.Script(`exec "$@"`, append(harness.RoleCommand(t, "store"), m.Dir)...)
	told, err := mapper.StdinPipe()
	harness.Check(t, err)
	p := harness.Spawn(t, mapper)
	p.WaitForOutput("mapped")
	r.take("--for", "1h")
	r.sh("for f in f*; do printf cache 1<>$f; done")
	want := r.under.DescribeAll(".")
	told.Close()
	p.WaitForOutput("stored")
	r.Lfs("permit", "release").OK()
	m.Lfs("replica", "wait").OK()
	harness.WantLines(t, "the master", m.under.DescribeAll("."), want)
}

func TestAHolderGetsPastABatchThatTheMasterCannotStore(t *testing.T) {
	t.Parallel()
	m := newMaster(t, on(t, harness.Ext4), "mkdir d")
	r := m.replica("cache", format.Global, harness.Options{}, "--writable", "--interval", "1h")
	block := func(name string) {
		r.take()
		r.Write("d/"+name, "text")
		harness.Check(t, unix.Setxattr(r.Path("d/"+name), "user.big", make([]byte, 20_000), 0))
		r.Lfs("permit", "release").Fails(syscall.ENOSPC, m.Path("d/"+name), "user.big", "--set-aside")
	}
	block("mended")
	r.take()
	harness.Check(t, unix.Removexattr(r.Path("d/mended"), "user.big"))
	r.Lfs("permit", "release").OK()
	harness.Equal(t, "the mended file", m.Read("d/mended"), "text")

	block("abandoned")
	wantText(t, "the answer", r.Lfs("permit", "release", "--set-aside").OK().Stderr, ".aside/")
	r.matches("afterwards")
	harness.Equal(t, "the copy", harness.NewTree(t, r.info().SetAside).Read("files/d/abandoned"), "text")
}

func TestChangesToAStoppedMasterAreNotOverwritten(t *testing.T) {
	t.Parallel()
	m, r, _ := leased(t, "echo one >f")
	r.take("--for", "1h")
	m.stop()
	r.Write("f", "cache\n")
	harness.WaitFor(t, "the files' clock to tick", func() bool {
		m.Chmod("f", 0o644)
		return unix.TimespecToNsec(m.Stat("f").Ctim) > unix.TimespecToNsec(r.Stat("f").Ctim)
	})
	m.Write("f", "master\n")
	m.start()
	r.handsBack()
	harness.Equal(t, "the file", m.Read("f"), "one\nmaster\n")
	harness.Equal(t, "the copy", harness.NewTree(t, r.info().SetAside).Read("files/f"), "one\ncache\n")
	harness.Equal(t, "the master's status tells", m.noticed("must set its work aside"), true)
}

func TestALeaseCanBeShortened(t *testing.T) {
	t.Parallel()
	m, r, c := leased(t, "echo one >f")
	r.take("--for", "30d")
	r.take("--for", "1m")
	r.pause()
	c.advance(time.Minute)
	harness.Equal(t, "whether the holder may write", r.writable("f"), false)
	harness.WaitFor(t, "the eviction", func() bool { return m.writable("f") })
}

func TestAHolderThatWasRemovedStopsWriting(t *testing.T) {
	t.Parallel()
	m, r, _ := leased(t, "echo one >f")
	r.take("--for", "1d")
	r.pause()
	r.Write("f", "two\n")
	m.Lfs("permit", "revoke").OK()
	m.Lfs("replica", "remove", "cache").OK()
	r.wire.reconnect()
	harness.WaitFor(t, "the holder to stop", func() bool { return !r.writable("f") })
	harness.Equal(t, "its work", r.Read("f"), "one\ntwo\n")
}
