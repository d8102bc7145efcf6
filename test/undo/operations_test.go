package undo

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

// actor makes random changes. Those that fail are part of the test.
type actor struct {
	v      *volume
	random *rand.Rand
	files  []listed
	top    string   // it works at and below this name
	held   [3]int   // descriptors that stay open over marks and rollbacks; 0 is none
	trail  []string // what it has done, for a failure's report
}

type operation struct {
	name   string
	weight int
	do     func(*actor) error
	// careful ones run as root and never meet a kill: they touch a mapping, or read a
	// file, whose atime comes back only if the change that follows is made.
	careful bool
}

var operations = []operation{
	{name: "create", weight: 6, do: func(a *actor) error { return a.open(a.free(), unix.O_CREAT|unix.O_EXCL, a.write) }},
	{name: "mkdir", weight: 4, do: func(a *actor) error { return unix.Mkdir(a.free(), 0o777) }},
	{name: "symlink", weight: 1, do: func(a *actor) error { return unix.Symlink("nowhere", a.free()) }},
	{name: "mkfifo", weight: 1, do: func(a *actor) error { return unix.Mkfifo(a.free(), 0o666) }},
	{name: "tmpfile", weight: 1, do: (*actor).tmpfile},
	{name: "link", weight: 3, do: func(a *actor) error { return unix.Link(a.pick(notDir), a.free()) }},
	{name: "unlink", weight: 3, do: func(a *actor) error { return unix.Unlink(a.pick(notDir)) }},
	{name: "rmdir", weight: 2, do: func(a *actor) error { return unix.Rmdir(a.pickBelow(fs.FileMode.IsDir)) }},
	{name: "rm -r", weight: 1, do: (*actor).removeTree},
	{name: "rename", weight: 4, do: func(a *actor) error { return unix.Rename(a.pickBelow(anyKind), a.free()) }},
	{name: "rename over", weight: 2, do: func(a *actor) error { return unix.Rename(a.pick(notDir), a.pick(notDir)) }},
	{name: "rename over a directory", weight: 2, do: func(a *actor) error {
		return unix.Rename(a.pickBelow(fs.FileMode.IsDir), a.pickBelow(fs.FileMode.IsDir))
	}},
	{name: "exchange", weight: 3, do: func(a *actor) error {
		return unix.Renameat2(unix.AT_FDCWD, a.pickBelow(anyKind), unix.AT_FDCWD, a.pickBelow(anyKind), unix.RENAME_EXCHANGE)
	}},
	{name: "write", weight: 6, do: func(a *actor) error { return a.open(a.regular(), 0, a.write) }},
	{name: "append", weight: 2, do: func(a *actor) error { return a.open(a.regular(), unix.O_APPEND, a.write) }},
	{name: "O_TRUNC", weight: 2, do: func(a *actor) error { return a.open(a.regular(), unix.O_TRUNC, a.write) }},
	{name: "truncate", weight: 2, do: func(a *actor) error { return unix.Truncate(a.regular(), a.offset()) }},
	{name: "ftruncate", weight: 1, do: func(a *actor) error {
		return a.open(a.regular(), 0, func(fd int) error { return unix.Ftruncate(fd, a.offset()) })
	}},
	{name: "fallocate", weight: 4, do: func(a *actor) error { return a.open(a.regular(), 0, a.fallocate) }},
	{name: "copy_file_range", weight: 2, do: (*actor).copyRange},
	{name: "mmap", weight: 2, careful: true, do: func(a *actor) error { return a.open(a.regular(), 0, a.writeMapped) }},
	{name: "hold", weight: 1, do: (*actor).hold},
	{name: "write to a held file", weight: 3, do: func(a *actor) error {
		if fd := oneOf(a, a.held[:]...); fd != 0 {
			return a.write(fd)
		}
		return unix.EBADF
	}},
	{name: "chmod", weight: 2, do: func(a *actor) error {
		return unix.Chmod(a.pick(notLink), oneOf[uint32](a, 0o777, 0o777, 0o640, 0o6777, 0o2775, 0o1777))
	}},
	{name: "chown", weight: 2, do: func(a *actor) error {
		return unix.Lchown(a.pick(anyKind), oneOf(a, 0, int(alice.UID), -1), oneOf(a, 0, harness.Staff, -1))
	}},
	{name: "utimes", weight: 2, do: func(a *actor) error { return a.setTimes(a.pick(anyKind)) }},
	{name: "read", weight: 2, careful: true, do: (*actor).readAndChange},
	{name: "setxattr", weight: 2, do: func(a *actor) error {
		return unix.Lsetxattr(a.pick(anyKind), a.xattr(), a.bytes(a.random.IntN(200)), 0)
	}},
	{name: "removexattr", weight: 3, do: func(a *actor) error { return unix.Lremovexattr(a.pick(anyKind), a.xattr()) }},
	{name: "ACL", weight: 2, do: (*actor).setACL},
	{name: "capability", weight: 1, do: func(a *actor) error {
		const version2, netRaw = 0x02000000, 1 << unix.CAP_NET_RAW
		value, _ := binary.Append(nil, binary.LittleEndian, [5]uint32{version2, netRaw})
		return unix.Setxattr(a.regular(), "security.capability", value, 0)
	}},
}

var weighted = func() (all []operation) {
	for _, op := range operations {
		all = append(all, slices.Repeat([]operation{op}, op.weight)...)
	}
	return all
}()

// step tries one operation, and returns its name if it succeeded.
func (a *actor) step(mayBeKilled bool) string {
	op, user := oneOf(a, weighted...), oneOf(a, root, root, root, alice)
	if op.careful && mayBeKilled {
		return ""
	}
	a.files = a.v.listIn(a.v.under, listed{a.top, fs.ModeDir})
	a.trail = append(a.trail, op.name)
	var err error
	if user.UID == 0 || op.careful {
		err = op.do(a)
	} else {
		err = user.Do(func() error { return op.do(a) })
	}
	if a.note(fmt.Sprint(err)); err != nil {
		return ""
	}
	return op.name
}

func (a *actor) note(detail string) { a.trail[len(a.trail)-1] += " " + detail }

func oneOf[T any](a *actor, choices ...T) T { return choices[a.random.IntN(len(choices))] }

func anyKind(fs.FileMode) bool      { return true }
func notDir(kind fs.FileMode) bool  { return !kind.IsDir() }
func notLink(kind fs.FileMode) bool { return kind != fs.ModeSymlink }

func (a *actor) choose(files []listed, wanted func(fs.FileMode) bool) string {
	name := path.Join(a.top, "missing", "file")
	if fit := slices.DeleteFunc(slices.Clone(files), func(f listed) bool { return !wanted(f.kind) }); len(fit) > 0 {
		name = oneOf(a, fit...).name
	}
	a.note(fmt.Sprintf("%q", name))
	return a.v.Path(name)
}

func (a *actor) pick(wanted func(fs.FileMode) bool) string      { return a.choose(a.files, wanted) }
func (a *actor) pickBelow(wanted func(fs.FileMode) bool) string { return a.choose(a.files[1:], wanted) }
func (a *actor) regular() string                                { return a.pick(fs.FileMode.IsRegular) }

// free returns one of few names, so that names pass from file to file.
func (a *actor) free() string {
	dir, name := a.pick(fs.FileMode.IsDir), oneOf(a, "a", "b", "c", "d", "e", "\xff\n")
	a.note(fmt.Sprintf("%q", name))
	return dir + "/" + name
}

func (a *actor) xattr() string { return oneOf(a, "user.a", "trusted.b", "system.posix_acl_access") }

func (a *actor) offset() int64 {
	n := oneOf(a, a.random.Int64N(200), a.random.Int64N(20_000), a.random.Int64N(40)*blockSize, a.random.Int64N(160_000))
	a.note(fmt.Sprint(n))
	return n
}

func (a *actor) bytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(a.random.Uint32()), byte(a.random.Uint32())}).Read(b) // It cannot fail.
	return b
}

func (a *actor) open(path string, flags int, use func(fd int) error) error {
	fd, err := unix.Open(path, flags|oneOf(a, unix.O_WRONLY, unix.O_RDWR)|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return err
	}
	return errors.Join(use(fd), unix.Close(fd))
}

func (a *actor) write(fd int) error {
	_, err := unix.Pwrite(fd, a.bytes(int(a.offset())), a.offset())
	return err
}

func (a *actor) fallocate(fd int) error {
	const keep = unix.FALLOC_FL_KEEP_SIZE
	mode := oneOf[uint32](a, 0, keep, unix.FALLOC_FL_PUNCH_HOLE|keep, unix.FALLOC_FL_PUNCH_HOLE|keep, unix.FALLOC_FL_ZERO_RANGE)
	a.note(fmt.Sprint("mode ", mode))
	return unix.Fallocate(fd, mode, a.offset(), 1+a.offset())
}

func (a *actor) copyRange() error {
	source, err := unix.Open(a.regular(), unix.O_RDONLY|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(source)
	return a.open(a.regular(), 0, func(fd int) error {
		from, to := a.offset(), a.offset()
		_, err := unix.CopyFileRange(source, &from, fd, &to, int(a.offset()), 0)
		return err
	})
}

func (a *actor) writeMapped(fd int) error {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	mapping, err := unix.Mmap(fd, 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	copy(mapping[a.offset()%st.Size:], a.bytes(1+int(a.offset())))
	return errors.Join(unix.Msync(mapping, unix.MS_SYNC), unix.Munmap(mapping))
}

func (a *actor) tmpfile() error {
	return a.open(a.pick(fs.FileMode.IsDir), unix.O_TMPFILE, func(fd int) error {
		return errors.Join(a.write(fd), unix.Linkat(fd, "", unix.AT_FDCWD, a.free(), unix.AT_EMPTY_PATH))
	})
}

func (a *actor) hold() error {
	fd, err := unix.Open(a.regular(), oneOf(a, unix.O_WRONLY, unix.O_RDWR)|unix.O_CLOEXEC, 0)
	if err == nil {
		slot := a.random.IntN(len(a.held))
		a.release(slot)
		a.held[slot] = fd
	}
	return err
}

func (a *actor) release(slots ...int) {
	for _, slot := range slots {
		if a.held[slot] != 0 {
			unix.Close(a.held[slot])
		}
		a.held[slot] = 0
	}
}

func (a *actor) releaseAll() { a.release(0, 1, 2) }

// removeTree lists nothing, which would move the atime of a directory that then stays.
func (a *actor) removeTree() (err error) {
	top := a.v.Rel(a.pickBelow(fs.FileMode.IsDir))
	for _, f := range slices.Backward(a.files) {
		if f.name == top || (len(f.name) > len(top) && f.name[:len(top)+1] == top+"/") {
			err = errors.Join(err, os.Remove(a.v.Path(f.name)))
		}
	}
	return err
}

func (a *actor) setTimes(path string) error {
	at := func() unix.Timespec { return unix.NsecToTimespec(a.random.Int64N(2e18)) }
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{at(), at()}, unix.AT_SYMLINK_NOFOLLOW)
}

func (a *actor) readAndChange() (err error) {
	f := oneOf(a, a.files...)
	a.note(fmt.Sprintf("%q", f.name))
	switch f.kind {
	case 0:
		_, err = os.ReadFile(a.v.Path(f.name))
	case fs.ModeDir:
		_, err = os.ReadDir(a.v.Path(f.name))
	case fs.ModeSymlink:
		_, err = os.Readlink(a.v.Path(f.name))
	}
	return errors.Join(err, unix.Lchown(a.v.Path(f.name), 0, 0))
}

func (a *actor) setACL() error {
	const version, owner, user, group, mask, others, noID = 2, 1, 2, 4, 0x10, 0x20, 1<<32 - 1
	rights := func() uint32 { return oneOf[uint32](a, 7, 7, 6, 5) << 16 }
	value, _ := binary.Append(nil, binary.LittleEndian, []uint32{
		version, owner | rights(), noID, user | rights(), alice.UID, group | rights(), noID, mask | rights(), noID, others | rights(), noID,
	})
	return unix.Setxattr(a.pick(notLink), oneOf(a, "system.posix_acl_access", "system.posix_acl_default"), value, 0)
}
