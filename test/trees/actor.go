package trees

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

const blockSize = 4096

// Actor makes random changes to a tree. Changes that fail are part of the test. The same
// seed and the same tree give the same changes.
type Actor struct {
	// Tree is where it acts, and Under where it looks.
	Tree   harness.Tree
	Under  Dir
	Random *rand.Rand
	Top    string   // it works at and below this name
	Keep   string   // a directory that it neither moves nor removes
	Trail  []string // what it has done, for a failure's report
	// Between, if set, runs after each system call that may change something.
	Between func()

	files []File
	held  [3]int // descriptors that stay open; 0 is none
}

type operation struct {
	name   string
	weight int
	do     func(*Actor) error
	// mustComplete marks an operation that runs as root, and never while the server may be
	// killed. It touches a mapping, or reads a file, whose atime a rollback restores only if
	// the change that follows is made.
	mustComplete bool
}

var operations = []operation{
	{name: "create", weight: 6, do: func(a *Actor) error { return a.open(a.free(), unix.O_CREAT|unix.O_EXCL, a.write) }},
	{name: "mkdir", weight: 4, do: func(a *Actor) error { return unix.Mkdir(a.free(), 0o777) }},
	{name: "symlink", weight: 1, do: func(a *Actor) error { return unix.Symlink("nowhere", a.free()) }},
	{name: "mkfifo", weight: 1, do: func(a *Actor) error { return unix.Mkfifo(a.free(), 0o666) }},
	{name: "tmpfile", weight: 1, do: (*Actor).tmpfile},
	{name: "link", weight: 3, do: func(a *Actor) error { return unix.Link(a.pick(notDir), a.free()) }},
	{name: "unlink", weight: 3, do: func(a *Actor) error { return unix.Unlink(a.pick(notDir)) }},
	{name: "rmdir", weight: 2, do: func(a *Actor) error { return unix.Rmdir(a.pickBelow(fs.FileMode.IsDir)) }},
	{name: "rm -r", weight: 1, do: (*Actor).removeTree},
	{name: "rename", weight: 4, do: func(a *Actor) error { return unix.Rename(a.pickBelow(anyKind), a.free()) }},
	{name: "rename over", weight: 2, do: func(a *Actor) error { return unix.Rename(a.pick(notDir), a.pick(notDir)) }},
	{name: "rename over a directory", weight: 2, do: func(a *Actor) error {
		return unix.Rename(a.pickBelow(fs.FileMode.IsDir), a.pickBelow(fs.FileMode.IsDir))
	}},
	{name: "exchange", weight: 3, do: func(a *Actor) error {
		return unix.Renameat2(unix.AT_FDCWD, a.pickBelow(anyKind), unix.AT_FDCWD, a.pickBelow(anyKind), unix.RENAME_EXCHANGE)
	}},
	{name: "write", weight: 6, do: func(a *Actor) error { return a.open(a.regular(), 0, a.write) }},
	{name: "append", weight: 2, do: func(a *Actor) error { return a.open(a.regular(), unix.O_APPEND, a.write) }},
	{name: "O_TRUNC", weight: 2, do: func(a *Actor) error { return a.open(a.regular(), unix.O_TRUNC, a.write) }},
	{name: "truncate", weight: 2, do: func(a *Actor) error { return unix.Truncate(a.regular(), a.offset()) }},
	{name: "ftruncate", weight: 1, do: func(a *Actor) error {
		return a.open(a.regular(), 0, func(fd int) error { return unix.Ftruncate(fd, a.offset()) })
	}},
	{name: "fallocate", weight: 4, do: func(a *Actor) error { return a.open(a.regular(), 0, a.fallocate) }},
	{name: "copy_file_range", weight: 2, do: (*Actor).copyRange},
	{name: "mmap", weight: 2, mustComplete: true, do: func(a *Actor) error { return a.open(a.regular(), 0, a.writeMapped) }},
	{name: "hold", weight: 1, do: (*Actor).hold},
	{name: "write to a held file", weight: 3, do: func(a *Actor) error {
		if fd := OneOf(a.Random, a.held[:]...); fd != 0 {
			return a.write(fd)
		}
		return unix.EBADF
	}},
	{name: "chmod", weight: 2, do: func(a *Actor) error {
		return unix.Chmod(a.pick(notLink), OneOf[uint32](a.Random, 0o777, 0o777, 0o640, 0o6777, 0o2775, 0o1777))
	}},
	{name: "chown", weight: 2, do: func(a *Actor) error {
		path := a.pick(anyKind)
		return unix.Lchown(path, OneOf(a.Random, 0, int(harness.Alice.UID), -1), OneOf(a.Random, 0, harness.Staff, -1))
	}},
	{name: "utimes", weight: 2, do: func(a *Actor) error { return a.setTimes(a.pick(anyKind)) }},
	{name: "read", weight: 2, mustComplete: true, do: (*Actor).readAndChange},
	{name: "setxattr", weight: 2, do: func(a *Actor) error {
		return unix.Lsetxattr(a.pick(anyKind), a.xattr(), a.bytes(a.Random.IntN(200)), 0)
	}},
	{name: "removexattr", weight: 3, do: func(a *Actor) error { return unix.Lremovexattr(a.pick(anyKind), a.xattr()) }},
	{name: "ACL", weight: 2, do: (*Actor).setACL},
	{name: "capability", weight: 1, do: func(a *Actor) error {
		const version2 = 0x02000000
		const netRaw = 1 << unix.CAP_NET_RAW
		value, _ := binary.Append(nil, binary.LittleEndian, [5]uint32{version2, netRaw})
		return unix.Setxattr(a.regular(), "security.capability", value, 0)
	}},
}

// Kinds returns how many kinds of operation there are.
func Kinds() int { return len(operations) }

var weighted = func() (all []operation) {
	for _, op := range operations {
		all = append(all, slices.Repeat([]operation{op}, op.weight)...)
	}
	return all
}()

// Step tries one operation, and returns its name if it succeeded.
func (a *Actor) Step(mayBeKilled bool) string {
	op := OneOf(a.Random, weighted...)
	user := OneOf(a.Random, harness.Root, harness.Root, harness.Root, harness.Alice)
	if op.mustComplete && mayBeKilled {
		return ""
	}
	a.files = a.Under.List(a.Top)
	a.Trail = append(a.Trail, op.name)
	var err error
	if user.UID == 0 || op.mustComplete {
		err = op.do(a)
	} else {
		err = user.Do(func() error { return op.do(a) })
	}
	a.runBetween()
	a.Note(fmt.Sprint(err))
	if err != nil {
		return ""
	}
	return op.name
}

func (a *Actor) runBetween() {
	if a.Between != nil {
		var elsewhere sync.WaitGroup // This thread may be acting as a user.
		elsewhere.Go(a.Between)
		elsewhere.Wait()
	}
}

// Note adds to the last step of the trail.
func (a *Actor) Note(detail string) { a.Trail[len(a.Trail)-1] += " " + detail }

func anyKind(fs.FileMode) bool      { return true }
func notDir(kind fs.FileMode) bool  { return !kind.IsDir() }
func notLink(kind fs.FileMode) bool { return kind != fs.ModeSymlink }

// choose returns the path of a random file of a wanted kind, or a missing path if there is none.
func (a *Actor) choose(files []File, wanted func(fs.FileMode) bool) string {
	name := path.Join(a.Top, "missing", "file")
	fit := slices.DeleteFunc(slices.Clone(files), func(f File) bool { return !wanted(f.Kind) })
	if len(fit) > 0 {
		name = OneOf(a.Random, fit...).Name
	}
	a.Note(fmt.Sprintf("%q", name))
	return a.Tree.Path(name)
}

func (a *Actor) pick(wanted func(fs.FileMode) bool) string { return a.choose(a.files, wanted) }

// pickBelow is pick among the files that may be moved or removed.
func (a *Actor) pickBelow(wanted func(fs.FileMode) bool) string {
	movable := slices.DeleteFunc(slices.Clone(a.files[1:]), func(f File) bool { return f.Name == a.Keep })
	return a.choose(movable, wanted)
}

func (a *Actor) regular() string { return a.pick(fs.FileMode.IsRegular) }

// free returns one of few names, so that names pass from file to file.
func (a *Actor) free() string {
	dir := a.pick(fs.FileMode.IsDir)
	name := OneOf(a.Random, "a", "b", "c", "d", "e", "\xff\n")
	a.Note(fmt.Sprintf("%q", name))
	return dir + "/" + name
}

func (a *Actor) xattr() string {
	return OneOf(a.Random, "user.a", "trusted.b", "system.posix_acl_access")
}

func (a *Actor) offset() int64 {
	r := a.Random
	n := OneOf(r, r.Int64N(200), r.Int64N(20_000), r.Int64N(40)*blockSize, r.Int64N(160_000))
	a.Note(fmt.Sprint(n))
	return n
}

func (a *Actor) bytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(a.Random.Uint32()), byte(a.Random.Uint32())}).Read(b) // It cannot fail.
	return b
}

func (a *Actor) open(path string, flags int, use func(fd int) error) error {
	fd, err := unix.Open(path, flags|OneOf(a.Random, unix.O_WRONLY, unix.O_RDWR)|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return err
	}
	a.runBetween()
	return errors.Join(use(fd), unix.Close(fd))
}

func (a *Actor) write(fd int) error {
	_, err := unix.Pwrite(fd, a.bytes(int(a.offset())), a.offset())
	return err
}

func (a *Actor) fallocate(fd int) error {
	const keep = unix.FALLOC_FL_KEEP_SIZE
	const punch = unix.FALLOC_FL_PUNCH_HOLE | keep
	mode := OneOf[uint32](a.Random, 0, keep, punch, punch, unix.FALLOC_FL_ZERO_RANGE)
	a.Note(fmt.Sprint("mode ", mode))
	return unix.Fallocate(fd, mode, a.offset(), 1+a.offset())
}

func (a *Actor) copyRange() error {
	source, err := unix.Open(a.regular(), unix.O_RDONLY|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(source)
	return a.open(a.regular(), 0, func(fd int) error {
		from := a.offset()
		to := a.offset()
		_, err := unix.CopyFileRange(source, &from, fd, &to, int(a.offset()), 0)
		return err
	})
}

func (a *Actor) writeMapped(fd int) error {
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

func (a *Actor) tmpfile() error {
	return a.open(a.pick(fs.FileMode.IsDir), unix.O_TMPFILE, func(fd int) error {
		return errors.Join(a.write(fd), unix.Linkat(fd, "", unix.AT_FDCWD, a.free(), unix.AT_EMPTY_PATH))
	})
}

func (a *Actor) hold() error {
	fd, err := unix.Open(a.regular(), OneOf(a.Random, unix.O_WRONLY, unix.O_RDWR)|unix.O_CLOEXEC, 0)
	if err == nil {
		slot := a.Random.IntN(len(a.held))
		a.release(slot)
		a.held[slot] = fd
	}
	return err
}

func (a *Actor) release(slots ...int) {
	for _, slot := range slots {
		if a.held[slot] != 0 {
			unix.Close(a.held[slot])
		}
		a.held[slot] = 0
	}
}

// ReleaseAll closes the files that the Actor holds open.
func (a *Actor) ReleaseAll() { a.release(0, 1, 2) }

// removeTree lists nothing, which would move the atime of a directory that then stays.
func (a *Actor) removeTree() (err error) {
	top := a.Tree.Rel(a.pickBelow(fs.FileMode.IsDir))
	for _, f := range slices.Backward(a.files) {
		if f.Name == top || strings.HasPrefix(f.Name, top+"/") {
			err = errors.Join(err, os.Remove(a.Tree.Path(f.Name)))
			a.runBetween()
		}
	}
	return err
}

func (a *Actor) setTimes(path string) error {
	at := func() unix.Timespec { return unix.NsecToTimespec(a.Random.Int64N(2e18)) }
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{at(), at()}, unix.AT_SYMLINK_NOFOLLOW)
}

func (a *Actor) readAndChange() (err error) {
	f := OneOf(a.Random, a.files...)
	a.Note(fmt.Sprintf("%q", f.Name))
	switch f.Kind {
	case 0:
		_, err = os.ReadFile(a.Tree.Path(f.Name))
	case fs.ModeDir:
		_, err = os.ReadDir(a.Tree.Path(f.Name))
	case fs.ModeSymlink:
		_, err = os.Readlink(a.Tree.Path(f.Name))
	}
	return errors.Join(err, unix.Lchown(a.Tree.Path(f.Name), 0, 0))
}

func (a *Actor) setACL() error {
	const (
		version = 2
		noID    = 1<<32 - 1
		// These are the tags of an ACL's entries.
		owner  = 0x01
		user   = 0x02
		group  = 0x04
		mask   = 0x10
		others = 0x20
	)
	rights := func() uint32 { return OneOf[uint32](a.Random, 7, 7, 6, 5) << 16 }
	value, _ := binary.Append(nil, binary.LittleEndian, []uint32{
		version,
		owner | rights(), noID,
		user | rights(), harness.Alice.UID,
		group | rights(), noID,
		mask | rights(), noID,
		others | rights(), noID,
	})
	path := a.pick(notLink)
	return unix.Setxattr(path, OneOf(a.Random, "system.posix_acl_access", "system.posix_acl_default"), value, 0)
}
