package llapi

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scratch returns a directory free of symlinks, with these directories in it.
func scratch(t *testing.T, dirs ...string) string {
	t.Helper()
	top, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	for _, dir := range dirs {
		must(t, os.MkdirAll(filepath.Join(top, dir), 0o755))
	}
	return top
}

func TestWirePath(t *testing.T) {
	top := scratch(t, "a/b")
	must(t, os.WriteFile(top+"/file", nil, 0o644))
	for link, target := range map[string]string{"dirlink": "a/b", "abslink": top + "/a", "filelink": "file", "loop": "loop"} {
		must(t, os.Symlink(target, filepath.Join(top, link)))
	}
	for _, c := range []struct {
		name, file, member string
		errno              syscall.Errno
	}{
		{name: ".", file: "", member: ""},
		{name: top + "//a/./b/", file: "/a/b", member: "/a/b"},
		{name: "dirlink", file: "/dirlink", member: "/a/b"},
		{name: "dirlink/", file: "/a/b", member: "/a/b"},
		{name: "dirlink/../x", file: "/a/x", member: "/a/x"},
		{name: "abslink/b", file: "/a/b", member: "/a/b"},
		{name: "filelink", file: "/filelink", member: "/filelink"},
		{name: "gone/\xff\n", file: "/gone/\xff\n", member: "/gone/\xff\n"},
		{name: "gone/../file", errno: syscall.ENOENT},
		{name: "file/", errno: syscall.ENOTDIR},
		{name: "loop/x", errno: syscall.ELOOP},
		{name: "", errno: syscall.ENOENT},
		{name: "a\x00b", errno: syscall.EINVAL},
	} {
		resolver := newPathResolver(t.Context(), top+"/run", top)
		file, fileErr := wirePath(c.name, resolver.file)
		member, memberErr := wirePath(c.name, resolver.member)
		if format.ErrnoOf(fileErr) != c.errno || format.ErrnoOf(memberErr) != c.errno {
			t.Errorf("%q: errors %v and %v, want errno %d", c.name, fileErr, memberErr, c.errno)
		} else if c.errno == 0 && (string(file) != top+c.file || string(member) != top+c.member) {
			t.Errorf("%q: file %q and member %q, want %q and %q", c.name, file, member, c.file, c.member)
		}
	}
}

func TestPathBeyondPathMax(t *testing.T) {
	top := scratch(t)
	root, err := os.OpenRoot(top)
	must(t, err)
	defer root.Close()
	deep := strings.Repeat(strings.Repeat("d", 200)+"/", 30)
	must(t, root.MkdirAll(deep+"real", 0o755))
	must(t, root.Symlink("real", deep+"link"))

	got, err := wirePath(deep+"link", newPathResolver(t.Context(), top+"/run", top).member)
	if want := top + "/" + deep + "real"; err != nil || string(got) != want {
		t.Errorf("got %d bytes ending in %q, %v", len(got), filepath.Base(string(got)), err)
	}
}
