package replicas

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func (s *site) join(flags ...string) harness.Result {
	s.t.Helper()
	return s.Lfs(append([]string{"mount", s.Dir}, flags...)...)
}

func TestNothingListensUnlessAsked(t *testing.T) {
	t.Parallel()
	listeners := func(s *site) int {
		return strings.Count(s.RunAs(root, "ss", "-Hltnp").OK().Stdout, fmt.Sprintf("pid=%d,", s.Status().PID))
	}
	m, r := pair(t, "")
	harness.Equal(t, "the master's listeners", listeners(m), 1)
	harness.Equal(t, "the replica's", listeners(r), 0)
	m.stop()
	m.Flags = nil
	m.start()
	harness.Equal(t, "the master's, without --listen", listeners(m), 0)
	wantText(t, "status", m.problems(), "without --listen")
	m.Lfs("replica", "add", "other", "--fileset", format.Global).Fails(syscall.EDESTADDRREQ, "--listen")
}

func TestATokenWorksOnce(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f")
	thief := newSite(t, harness.Options{})
	thief.join("--join", r.tokenFile()).Fails(syscall.EACCES, "used or withdrawn")
	other := m.invite("other", format.Global, harness.Options{})
	thief.join("--join", r.tokenFile()).Fails(syscall.EACCES, "used or withdrawn")
	harness.WantLines(t, "what it got", thief.Names(), nil)

	harness.Equal(t, "a second invitation", m.Lfs("replica", "add", "copy", "--fileset", format.Global, "--if-not-exists").OK().Stdout, "")
	m.Lfs("replica", "add", "copy", "--fileset", format.Global).Fails(syscall.EEXIST, "already exists")
	m.Lfs("replica", "add", "other", "--fileset", format.Global, "--if-not-exists").OK()
	other.join("--join", other.tokenFile()).Fails(syscall.EACCES, "used or withdrawn")
	r.Restart() // With the same command.
	r.matches("the replica")
}

func TestATokenPinsTheMaster(t *testing.T) {
	t.Parallel()
	m, r := pair(t, "echo one >f")
	impostor, _ := pair(t, "echo two >f")
	late := m.invite("late", format.Global, harness.Options{})
	late.join("--join", late.tokenFile(), "--master", impostor.listening()).Fails(syscall.EKEYREJECTED, "certificate")

	r.pause()
	r.wire.with(func() { r.wire.target = impostor.listening() })
	r.wire.reconnect()
	harness.WaitFor(t, "the replica to refuse", func() bool { return strings.Contains(r.problems(), "certificate") })
	harness.Equal(t, "the file", r.Read("f"), "one\n")

	r.stop()
	r.Flags = []string{"--master", m.listening()}
	r.start()
	m.Write("f", "more\n")
	r.matches("at the master's own address")
}

func TestRemovingAReplicaRevokesIt(t *testing.T) {
	t.Parallel()
	m, r := pair(t, fill("big", 4))
	m.Lfs("replica", "remove", "cop").Fails(syscall.ENOENT, "did you mean copy")
	m.Lfs("replica", "remove", "copy").OK()
	m.Lfs("replica", "remove", "copy", "--if-exists").OK()
	m.Write("later", "text")
	r.Restart()
	r.Lfs("replica", "wait").Fails(syscall.EACCES, "no such replica")
	r.becomes(llapi.ReplicaStuck)
	wantText(t, "status", r.problems(), "no such replica")
	harness.WantLines(t, "its files", r.Names(), []string{"big file"})

	r.stop()
	token := m.Lfs("replica", "add", "copy", "--fileset", format.Global, "--address", r.wire.address()).OK().Stdout
	harness.Check(t, os.WriteFile(r.tokenFile(), []byte(token), 0o600))
	wantAtMost(t, "the bytes to join again", r.wire.carried(func() {
		r.start()
		r.matches("with a new token")
	}), 64<<10)
}

func TestBadJoinsAreRefused(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{Flags: []string{"--admin-group", fmt.Sprint(alice.GID)}}, "echo one >f")
	add := []string{"replica", "add", "copy", "--fileset"}
	m.RunAs(alice, "lfs", append(add, format.Global)...).Fails(syscall.EPERM, "only root")
	m.Lfs(append(add, "missing")...).Fails(syscall.ENOENT, "no fileset")
	m.Lfs(append(add, format.Global, "--interval", "2m", "--max-lag", "1m")...).Fails(syscall.EINVAL, "--max-lag")
	m.Lfs(append(add, format.Global, "--address", "nowhere")...).Fails(syscall.EINVAL, "HOST:PORT")

	r := m.invite("copy", format.Global, harness.Options{})
	harness.Equal(t, "its state", r.seen().State, llapi.ReplicaInvited)
	token := harness.NewTree(t, r.Outside).Read("token")
	r.join("--join", r.tokenFile()+".missing").Fails(syscall.ENOENT, "token file")
	harness.Check(t, os.WriteFile(r.tokenFile()+".cut", []byte(token[:len(token)/2]), 0o600))
	r.join("--join", r.tokenFile()+".cut").Fails(syscall.EINVAL, "whole join token")
	r.Touch("mine")
	r.join("--join", r.tokenFile()).Fails(syscall.ENOTEMPTY, "mine")
	r.Remove("mine")
	r.wire.cut()
	r.join("--join", r.tokenFile()).Fails(syscall.ENOTCONN, "cannot join")
	r.wire.reconnect()

	// As Notepad saves it after a mail has wrapped it.
	saved := []byte{0xff, 0xfe}
	for _, b := range []byte(token[:70] + "\r\n" + token[70:] + "\r\n") {
		saved = append(saved, b, 0)
	}
	harness.Check(t, os.WriteFile(r.tokenFile(), saved, 0o600))
	r.start()
	r.matches("after all that")
}
