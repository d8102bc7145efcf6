package sinks

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) {
	m.Run()
	if seed.dir != "" {
		os.RemoveAll(seed.dir)
	}
}

var awkwardNames = []string{
	"new\nline", `"double" 'single'`, "$(touch executed)", "-rf", "\x1b[31mred", "byte\xff", `byte\377`, `back\slash`,
	"naïve", "日本", "\u0085", "{}", "'); DROP TABLE lfs_files; --", `\.`, strings.Repeat("n", 255), strings.Repeat("\xfe", 255),
}

// deepDir makes a directory whose path is longer than the kernel takes and, with 70
// levels, than an entry holds. It returns the directory, open, and its name.
func deepDir(t *testing.T, v *harness.Volume, top string, levels int) (*os.Root, string) {
	t.Helper()
	root, err := os.OpenRoot(v.Dir)
	harness.Check(t, err)
	defer root.Close()
	name := top + strings.Repeat("/"+strings.Repeat("d", 250), levels)
	harness.Check(t, root.MkdirAll(name, 0o755))
	dir, err := root.OpenRoot(name)
	harness.Check(t, err)
	t.Cleanup(func() { dir.Close() })
	return dir, name
}

func exchange(t *testing.T, v *harness.Volume, a, b string) {
	t.Helper()
	harness.Check(t, unix.Renameat2(unix.AT_FDCWD, v.Path(a), unix.AT_FDCWD, v.Path(b), unix.RENAME_EXCHANGE))
}

// churn is what a stopped consumer misses: 1,000 files and their parents are made,
// written, renamed and deleted.
func churn(v *harness.Volume) {
	for _, dir := range harness.Numbered("dir", 20) {
		v.Mkdir(dir)
		files := harness.Numbered("f", 50)
		for _, file := range files {
			v.Write(filepath.Join(dir, file), "text")
			v.Rename(filepath.Join(dir, file), filepath.Join(dir, file+".new"))
		}
		v.Rename(dir, dir+".new")
		for _, file := range files {
			v.Remove(filepath.Join(dir+".new", file+".new"))
		}
		v.Remove(dir + ".new")
	}
}

func waitUntilAcknowledged(t *testing.T, v *harness.Volume, feed string) {
	t.Helper()
	harness.WaitFor(t, "the feed to be acknowledged", func() bool {
		info := v.FeedInfo(feed)
		return info.HasReader && !info.Rescanning && info.Pending() == 0
	})
}

func stop(p *harness.Process) harness.Result {
	p.Signal(syscall.SIGTERM)
	return p.Wait().OK()
}

func kill(p *harness.Process) {
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

func wantText(t *testing.T, got string, want ...string) {
	t.Helper()
	for _, text := range want {
		if !strings.Contains(got, text) {
			t.Errorf("%q is missing from %q", text, got)
		}
	}
}
