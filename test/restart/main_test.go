package restart

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m, harness.Roles{"writer": harness.WriteUntilTold}) }

// installation is a path from which a server is started, and at which an upgrade puts
// another program.
type installation struct {
	t    *testing.T
	path string
}

func install(t *testing.T) installation {
	in := installation{t, filepath.Join(harness.Scratch(t), "lfs")}
	in.link(harness.Built(t, "bin/lfs"))
	return in
}

func (in installation) link(program string) {
	in.t.Helper()
	harness.Check(in.t, os.RemoveAll(in.path))
	harness.Check(in.t, os.Symlink(program, in.path))
}

// script installs a shell script, in which $LFS is the real program.
func (in installation) script(text string) {
	in.t.Helper()
	script := harness.NewTree(in.t, harness.Scratch(in.t))
	// Not written here: a child forked meanwhile would hold it open, for ETXTBSY.
	script.Shell(harness.Root, `printf '#!/bin/bash\nLFS=%s\n%s\n' "$1" "$2" >script; chmod +x script`,
		harness.Built(in.t, "bin/lfs"), text).OK()
	in.link(script.Path("script"))
}

// runningProgram returns the file that a volume's server runs.
func runningProgram(t *testing.T, v *harness.Volume) string {
	t.Helper()
	program, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", v.Status().PID))
	harness.Check(t, err)
	return program
}

func wantNoGap(t *testing.T, v *harness.Volume) {
	t.Helper()
	status := v.Status()
	harness.WantLines(t, "problems", status.Problems, nil)
	for _, feed := range status.Feeds {
		harness.Equal(t, "gaps of "+feed.Name, feed.Gaps, 0)
	}
}

func creations(v *harness.Volume) string { return v.NewFeed(format.Global, "--mask", "create") }

// eachFile visits so many paths, in directories that it makes.
func eachFile(t testing.TB, v *harness.Volume, count int, visit func(path string) error) {
	const perDirectory = 1000
	for dir := range count / perDirectory {
		v.Mkdir(fmt.Sprint(dir))
		for file := range perDirectory {
			harness.Check(t, visit(v.Path(fmt.Sprintf("%d/file-%d", dir, file))))
		}
	}
}

// makeFiles makes the files that eachFile visits, and returns their paths.
func makeFiles(t testing.TB, v *harness.Volume, count int) (paths []string) {
	eachFile(t, v, count, func(path string) error {
		paths = append(paths, path)
		return os.WriteFile(path, nil, 0o644)
	})
	return paths
}

func lookUp(path string) error {
	_, err := os.Lstat(path)
	return err
}
