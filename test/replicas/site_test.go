package replicas

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

const mib = 1 << 20

var root, alice = harness.Root, harness.Alice

// site is a master or a replica.
type site struct {
	*harness.Volume
	t     testing.TB
	under trees.Dir

	wires []*wire // a master's
	// A replica's.
	master *site
	wire   *wire
}

func on(t testing.TB, kind string) harness.Options {
	return harness.Options{FS: harness.NewFS(t, kind, 0)}
}

func newSite(t testing.TB, opts harness.Options) *site {
	t.Helper()
	s := &site{Volume: harness.New(t, opts), t: t}
	if opts.Backing {
		s.under = trees.Backing(t, s.Volume)
	} else {
		s.under = trees.Under(t, s.Volume)
	}
	return s
}

// newMaster runs a script in a new directory, and then mounts it.
func newMaster(t testing.TB, opts harness.Options, script string) *site {
	t.Helper()
	opts.Flags = append(opts.Flags, "--listen", "127.0.0.1:0")
	s := newSite(t, opts)
	s.sh(script)
	s.start()
	return s
}

// start also leads the wires to the master's new port.
func (s *site) start() {
	s.t.Helper()
	s.Start()
	s.lead(s.listening())
}

func (s *site) lead(target string) {
	for _, w := range s.wires {
		w.with(func() { w.target = target })
	}
}

// kill and stop first keep the wires from a port that another test may get.
func (s *site) kill() {
	s.t.Helper()
	s.lead("")
	s.Kill()
}

func (s *site) stop() {
	s.t.Helper()
	s.lead("")
	s.Stop()
}

func (s *site) listening() string {
	s.t.Helper()
	address, err := s.Client().ReplicaAddress(harness.Context(s.t))
	harness.Check(s.t, err)
	return address
}

// invite returns a replica that has yet to start. The flags are those of lfs replica add.
func (s *site) invite(name, fileset string, opts harness.Options, flags ...string) *site {
	s.t.Helper()
	opts.Name = name
	r := newSite(s.t, opts)
	r.master, r.wire = s, newWire(s.t, s.listening())
	s.wires = append(s.wires, r.wire)
	token := s.Lfs(append([]string{"replica", "add", name, "--fileset", fileset, "--address", r.wire.address()}, flags...)...).OK().Stdout
	harness.Check(s.t, os.WriteFile(r.tokenFile(), []byte(token), 0o600))
	r.Flags = append(slices.Clone(r.Flags), "--join", r.tokenFile())
	return r
}

func (s *site) tokenFile() string { return filepath.Join(s.Outside, "token") }

// replica returns one that has caught up.
func (s *site) replica(name, fileset string, opts harness.Options, flags ...string) *site {
	s.t.Helper()
	r := s.invite(name, fileset, opts, flags...)
	r.start()
	r.wait()
	return r
}

// pair returns a master with a replica of all of it, both on tmpfs.
func pair(t testing.TB, script string, flags ...string) (m, r *site) {
	t.Helper()
	m = newMaster(t, harness.Options{}, script)
	return m, m.replica("copy", format.Global, harness.Options{}, flags...)
}

func (s *site) sh(script string) string {
	s.t.Helper()
	return s.Shell(root, script).OK().Text()
}

func fill(name string, mebibytes int) string {
	return fmt.Sprintf("dd if=/dev/urandom of=%s bs=1M count=%d conv=notrunc status=none; ", name, mebibytes)
}

func (s *site) wait() {
	s.t.Helper()
	if err := s.Client().ReplicaWait(harness.Context(s.t), ""); err != nil {
		s.t.Fatalf("%v: %+v", err, s.info())
	}
}

// info is a replica as it sees itself, and seen as its master does.
func (s *site) info() llapi.ReplicaInfo { return s.infoOf("") }
func (s *site) seen() llapi.ReplicaInfo { return s.master.infoOf(s.Name) }

func (s *site) infoOf(name string) llapi.ReplicaInfo {
	s.t.Helper()
	info, err := s.Client().ReplicaInfo(harness.Context(s.t), name)
	harness.Check(s.t, err)
	return info
}

func (s *site) becomes(state llapi.ReplicaState) {
	s.t.Helper()
	harness.WaitFor(s.t, fmt.Sprint("the replica to be ", state), func() bool { return s.info().State == state })
}

// pause cuts a replica off, and waits until both sides know.
func (s *site) pause() {
	s.t.Helper()
	s.wire.cut()
	s.becomes(llapi.ReplicaDisconnected)
	harness.WaitFor(s.t, "the master to notice", func() bool { return s.seen().State == llapi.ReplicaDisconnected })
}

// shown is the tree through the mount.
func (s *site) shown(top string) []string { return trees.Of(s.t, s.Tree).DescribeAll(top) }

// matches waits for a replica, and compares it with its master.
func (s *site) matches(what string) { s.t.Helper(); s.matchesAt(what, ".") }

func (s *site) matchesAt(what, top string) {
	s.t.Helper()
	s.wait()
	want := s.master.under.DescribeAll(top)
	harness.WantLines(s.t, what, s.under.DescribeAll(top), want)
	harness.WantLines(s.t, what+", through the mount", s.shown(top), want)
}

func (s *site) problems() string { return strings.Join(s.Status().Problems, "\n") }

func (s *site) noticed(text string) bool {
	return slices.ContainsFunc(s.Status().Notices, func(n llapi.Notice) bool { return strings.Contains(n.Text, text) })
}

func (s *site) som(name string) llapi.SizeState {
	s.t.Helper()
	size, err := s.Client().SizeOf(harness.Context(s.t), s.Path(name))
	harness.Check(s.t, err)
	return size.State
}

func (s *site) somBecomes(name string, want llapi.SizeState) {
	s.t.Helper()
	harness.WaitFor(s.t, fmt.Sprintf("the size of %s to be %v", name, want), func() bool { return s.som(name) == want })
}

func wantAtMost(t testing.TB, what string, got, most int64) {
	t.Helper()
	if got > most {
		t.Errorf("%s: %d, want at most %d", what, got, most)
	}
}

func wantText(t testing.TB, what, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("%s: %q lacks %q", what, got, part)
	}
}
