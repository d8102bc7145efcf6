package posix

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) {
	harness.Main(m, harness.Roles{"lock": holdLock, "share-descriptor": shareDescriptor})
}

var (
	root, alice, bob, carol = harness.Root, harness.Alice, harness.Bob, harness.Carol

	auditFlags = []string{"--audit-refusals"}
)

// place is a directory under test: a plain one, or a mount with a feed of everything.
type place struct {
	*harness.Volume
	plain, audit bool
	feed         string
}

// newPlace makes the directory of "plain", "mount" or "audit", or of "cached": a mount as
// it works on kernels before 6.6.
func newPlace(t *testing.T, way, fsKind string) *place {
	t.Helper()
	p := &place{plain: way == "plain", audit: way == "audit"}
	opts := harness.Options{FS: harness.NewFS(t, fsKind, 0)}
	if p.audit {
		opts.Flags = auditFlags
	}
	if way == "cached" {
		opts.Wrapper = []string{"env", "LFS_KERNEL_WITHOUT=fuse_direct_mmap,fuse_killpriv,fchmodat2"}
	}
	p.Volume = harness.New(t, opts)
	return p
}

func (p *place) start() {
	if p.plain {
		return
	}
	p.Start()
	mask := "file"
	if p.audit {
		mask += ",err"
	}
	p.feed = p.NewFeed(format.Global, "--mask", mask)
}

// eachWay runs a test on a plain directory and each kind of mount, none of them started yet.
func eachWay(t *testing.T, fsKind string, test func(t *testing.T, p *place)) {
	t.Helper()
	for _, way := range []string{"plain", "mount", "audit", "cached"} {
		t.Run(way, func(t *testing.T) { test(t, newPlace(t, way, fsKind)) })
	}
}

// everywhere starts each place for the test, and checks afterwards that the feed replays.
func everywhere(t *testing.T, fsKind string, test func(t *testing.T, p *place)) {
	t.Helper()
	eachWay(t, fsKind, func(t *testing.T, p *place) {
		p.start()
		test(t, p)
		if !p.plain {
			p.WantReplay(p.Peek(p.feed))
		}
	})
}

// asPlain is everywhere on ext4, for a test that must also leave the same tree each time.
func asPlain(t *testing.T, test func(t *testing.T, p *place)) {
	t.Helper()
	var want []string
	everywhere(t, harness.Ext4, func(t *testing.T, p *place) {
		test(t, p)
		if p.plain {
			want = p.Snapshot()
		} else if want != nil { // -run may have left the plain directory out.
			harness.WantLines(t, "the tree against a plain one", p.Snapshot(), want)
		}
	})
}

// during returns the entries that f causes; none in a plain directory.
func (p *place) during(f func()) []format.Entry {
	if p.plain {
		f()
		return nil
	}
	before := len(p.Peek(p.feed))
	f()
	return p.Peek(p.feed)[before:]
}

// wantEntries checks the entries of a mount against their briefs.
func (p *place) wantEntries(t *testing.T, entries []format.Entry, want ...string) {
	t.Helper()
	if !p.plain {
		harness.WantLines(t, "entries", p.Briefs(entries), want)
	}
}

// allowed runs a script that must succeed, and returns its output.
func (p *place) allowed(u harness.User, script string) string { return p.Shell(u, script).OK().Text() }

// refused runs scripts that must each fail with the errno.
func (p *place) refused(t *testing.T, u harness.User, errno syscall.Errno, scripts ...string) {
	t.Helper()
	for _, script := range scripts {
		wantRefusal(t, p.Shell(u, script), errno)
	}
}

func wantRefusal(t *testing.T, r harness.Result, errno syscall.Errno) {
	t.Helper()
	if r.Code == 0 || !strings.Contains(strings.ToLower(r.Stderr), errno.Error()) {
		t.Errorf("want %q from %v", errno, r)
	}
}

// tryOpen opens and closes a file.
func tryOpen(path string, flags int) error {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func writeAt(t *testing.T, f *os.File, text string, offset int64) {
	t.Helper()
	_, err := f.WriteAt([]byte(text), offset)
	harness.Check(t, err)
}

func fd(f *os.File) int { return int(f.Fd()) }
