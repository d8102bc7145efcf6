package posix

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

func TestHardLinksShareEverything(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Mkdir("d")
		p.Write("a", "1")
		p.Link("a", "d/b")
		p.Read("a")
		p.Write("d/b", "2")
		p.Chmod("d/b", 0o600)
		harness.Equal(t, "content", p.Read("a"), "12")
		harness.Equal(t, "attributes", p.Stat("a"), p.Stat("d/b"))
		harness.Equal(t, "links", p.Stat("a").Nlink, 2)
		p.Rename("a", "d/b") // Between two names of one file, this does nothing.
		p.Remove("a")
		harness.Equal(t, "links after a removal", p.Stat("d/b").Nlink, 1)
	})
}

func TestSpecialFiles(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		harness.Equal(t, "through a FIFO", p.allowed(root, "mkfifo fifo; echo text >fifo & cat fifo; wait"), "text")
		harness.Equal(t, "device numbers", p.allowed(root, "mknod char c 240 70000; mknod block b 4000 1; stat -c %t:%T char block"), "f0:11170\nfa0:1")
	})
}

func TestExtendedAttributes(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Touch("f")
		f, buffer := p.Path("f"), make([]byte, 256)
		set := func(name string, flags int) error { return unix.Setxattr(f, name, []byte("value"), flags) }
		get := func(name string, size int) error {
			_, err := unix.Getxattr(f, name, buffer[:size])
			return err
		}
		list := func(u harness.User) (names []string) {
			harness.Check(t, u.Do(func() error {
				n, err := unix.Listxattr(f, buffer)
				names = strings.FieldsFunc(string(buffer[:max(n, 0)]), func(r rune) bool { return r == 0 })
				return err
			}))
			return harness.Sorted(slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "security.") }))
		}
		harness.WantErrno(t, "replacing a missing one", set("user.a", unix.XATTR_REPLACE), unix.ENODATA)
		harness.Check(t, errors.Join(set("user.a", unix.XATTR_CREATE), set("trusted.b", 0), unix.Setxattr(f, "user.empty", nil, 0)))
		harness.WantErrno(t, "creating it again", set("user.a", unix.XATTR_CREATE), unix.EEXIST)
		harness.WantErrno(t, "a small buffer", get("user.a", 2), unix.ERANGE)
		harness.WantErrno(t, "an empty value", get("user.empty", 2), 0)
		harness.WantLines(t, "root's list", list(root), []string{"trusted.b", "user.a", "user.empty"})
		harness.WantLines(t, "a user's list", list(alice), []string{"user.a", "user.empty"})
		harness.WantErrno(t, "a user's write", alice.Do(func() error { return set("user.a", 0) }), unix.EACCES)
		harness.WantErrno(t, "a user's removal", alice.Do(func() error { return unix.Removexattr(f, "user.a") }), unix.EACCES)
		p.Chmod("f", 0o600)
		harness.WantErrno(t, "a user's read", alice.Do(func() error { return get("user.a", 9) }), unix.EACCES)
		harness.Check(t, unix.Removexattr(f, "user.a"))
		harness.WantErrno(t, "a removed one", get("user.a", 9), unix.ENODATA)
	})
}

func TestRenameFlags(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.allowed(root, "echo 1 >file; mkdir dir empty; echo 2 >dir/f")
		rename := func(from, to string, flags uint) error {
			return unix.Renameat2(unix.AT_FDCWD, p.Path(from), unix.AT_FDCWD, p.Path(to), flags)
		}
		harness.WantErrno(t, "onto a name", rename("file", "dir/f", unix.RENAME_NOREPLACE), unix.EEXIST)
		harness.WantErrno(t, "exchange with nothing", rename("file", "absent", unix.RENAME_EXCHANGE), unix.ENOENT)
		harness.WantErrno(t, "onto a full directory", rename("empty", "dir", 0), unix.ENOTEMPTY)
		harness.Check(t, rename("file", "dir", unix.RENAME_EXCHANGE))
		harness.Equal(t, "exchanged", p.Read("dir")+p.Read("file/f"), "1\n2\n")
		harness.Check(t, rename("file", "empty", 0))
		harness.Check(t, rename("dir", "new", unix.RENAME_NOREPLACE))
		harness.Check(t, rename("new", "newer", unix.RENAME_WHITEOUT))
		harness.Equal(t, "the whiteout", p.Stat("new").Mode&unix.S_IFMT, unix.S_IFCHR)
	})
}

func TestRemovedWorkingDirectory(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Touch("kept")
		harness.Equal(t, "links and listing", p.allowed(root, "mkdir d; cd d; rmdir ../d; stat -c %h .; ls -A"), "0")
		p.refused(t, root, unix.ENOENT, "mkdir d; cd d; rmdir ../d; : >f")
	})
}

func TestLargeDirectoryReadWhileItChanges(t *testing.T) {
	eachWay(t, harness.Ext4, func(t *testing.T, p *place) {
		stable, doomed, added := harness.Numbered("stable", 3000), harness.Numbered("doomed", 300), harness.Numbered("added", 300)
		p.Touch(slices.Concat(stable, doomed)...)
		p.start()
		dir := p.Open(".", os.O_RDONLY)
		var seen []string
		for i := 0; ; i++ {
			names, err := dir.Readdirnames(10)
			if errors.Is(err, io.EOF) {
				break
			}
			harness.Check(t, err)
			seen = append(seen, names...)
			if i < len(doomed) {
				p.Remove(doomed[i])
				p.Touch(added[i])
			}
		}
		seen = slices.DeleteFunc(seen, func(name string) bool { return !strings.HasPrefix(name, "stable") })
		harness.WantLines(t, "names that were there throughout", harness.Sorted(seen), stable)

		_, err := dir.Seek(0, io.SeekStart)
		harness.Check(t, err)
		seen, err = dir.Readdirnames(0)
		harness.Check(t, err)
		harness.WantLines(t, "names after a rewind", harness.Sorted(seen), slices.Concat(added, stable))
	})
}

func TestInodeNumbersAreStable(t *testing.T) {
	eachWay(t, harness.Ext4, func(t *testing.T, p *place) {
		p.allowed(root, "mkdir d; touch d/f; ln -s f d/l")
		// find takes the number from the listing, and stat from the file.
		const numbers = "find d -mindepth 1 -printf '%i\\n' | sort; stat -c %i . d d/*"
		want := p.allowed(root, numbers)
		p.start()
		harness.Equal(t, "once started", p.allowed(root, numbers), want)
		p.allowed(root, "mv d e; mv e d")
		if !p.plain {
			p.Crash()
		}
		harness.Equal(t, "after renames and a restart", p.allowed(root, numbers), want)
	})
}
