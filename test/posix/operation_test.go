package posix

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// side is one of the two directories that get the same operations.
type side struct {
	dir  string
	open [3]int // descriptors that stay open between operations, or -1
}

func (s *side) path(name string) string { return s.dir + "/" + name }

func (s *side) close(slot int) {
	if s.open[slot] >= 0 {
		unix.Close(s.open[slot])
		s.open[slot] = -1
	}
}

// operation is a system call with its arguments. Its result is what a caller could observe.
type operation struct {
	text  string
	apply func(s *side) (result string, err error)
}

// generator draws operations on few names, so that they often meet.
type generator struct {
	random *rand.Rand
}

func (g generator) name() string {
	return pick(g.random, "", "", "", "d/", "d/", "e/", "d/e/") + pick(g.random, "d", "e", "f", "f", "g", "g")
}

func (g generator) mode() uint32 {
	mode := pick[uint32](g.random, 0o777, 0o777, 0o777, 0o775, 0o770, 0o755, 0o711, 0o700, 0o666, 0o644, 0o600, 0o077)
	return mode | pick[uint32](g.random, 0, 0, 0, 0, unix.S_ISUID, unix.S_ISGID, unix.S_ISVTX)
}

func change(text string, apply func(s *side) error) operation {
	return operation{text, func(s *side) (string, error) { return "", apply(s) }}
}

func (g generator) next() operation {
	return pick(g.random, g.naming, g.naming, g.attributes, g.query, g.descriptor)()
}

func (g generator) naming() operation {
	a, b, mode, mask := g.name(), g.name(), g.mode(), pick(g.random, 0, 0, 0o022, 0o077)
	flags := pick[uint](g.random, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
	creation := func(verb string, create func(path string, mode uint32) error) operation {
		return change(fmt.Sprintf("%s %s %o, umask %o", verb, a, mode, mask), func(s *side) error {
			unix.Umask(mask)
			return create(s.path(a), mode)
		})
	}
	choices := []operation{
		creation("mkdir", unix.Mkdir),
		creation("mknod", func(path string, mode uint32) error { return unix.Mknod(path, unix.S_IFREG|mode, 0) }),
		change("unlink "+a, func(s *side) error { return unix.Unlink(s.path(a)) }),
		change("rmdir "+a, func(s *side) error { return unix.Rmdir(s.path(a)) }),
		change("link "+a+" "+b, func(s *side) error { return unix.Link(s.path(a), s.path(b)) }),
		change(fmt.Sprint("rename ", a, " ", b, " flags ", flags), func(s *side) error {
			return unix.Renameat2(unix.AT_FDCWD, s.path(a), unix.AT_FDCWD, s.path(b), flags)
		}),
	}
	if g.random.IntN(3) == 0 { // No target has "..", so none leads out of the tree.
		choices = append(choices, change("symlink "+b+" at "+a, func(s *side) error { return unix.Symlink(b, s.path(a)) }))
	}
	if g.random.IntN(3) == 0 {
		choices = append(choices, creation("mkfifo", unix.Mkfifo))
	}
	return pick(g.random, choices...)
}

func (g generator) attributes() operation {
	a, mode, size := g.name(), g.mode(), g.random.Int64N(9000)
	uid, gid := pick(g.random, -1, -1, int(alice.UID), int(carol.UID)), pick(g.random, -1, harness.Staff, int(bob.GID))
	aclName, granted := pick(g.random, "system.posix_acl_access", "system.posix_acl_default"), pick[uint16](g.random, 0, 5, 7)
	times := pick(g.random, nil, []unix.Timespec{{Sec: 1}, {Sec: 2}})
	return pick(g.random,
		change(fmt.Sprintf("chmod %s %o", a, mode), func(s *side) error { return unix.Chmod(s.path(a), mode) }),
		change(fmt.Sprint("lchown ", a, " ", uid, gid), func(s *side) error { return unix.Lchown(s.path(a), uid, gid) }),
		change(fmt.Sprint("truncate ", a, " ", size), func(s *side) error { return unix.Truncate(s.path(a), size) }),
		change(fmt.Sprint("utimes ", a, " ", times), func(s *side) error { return unix.UtimesNano(s.path(a), times) }),
		change("setxattr "+a, func(s *side) error { return unix.Setxattr(s.path(a), "user.x", fmt.Append(nil, size), 0) }),
		change("removexattr "+a, func(s *side) error { return unix.Removexattr(s.path(a), "user.x") }),
		change(fmt.Sprint("set ", aclName, " ", a, " ", granted), func(s *side) error {
			return unix.Setxattr(s.path(a), aclName, aclFor(carol, granted), 0)
		}),
	)
}

// aclFor encodes an ACL that gives one user these permission bits, and all to everyone else.
func aclFor(u harness.User, granted uint16) []byte {
	const version, owner, user, group, mask, other = 2, 0x01, 0x02, 0x04, 0x10, 0x20
	le := binary.LittleEndian
	acl := le.AppendUint32(nil, version)
	for _, tag := range []uint16{owner, user, group, mask, other} {
		bits, id := uint16(7), format.NoID
		if tag == user {
			bits, id = granted, u.UID
		}
		acl = le.AppendUint32(le.AppendUint16(le.AppendUint16(acl, tag), bits), id)
	}
	return acl
}

func describe(st *unix.Stat_t) string {
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		st.Size = 0
	}
	return fmt.Sprintf("mode %o, owner %d:%d, %d links, %d bytes", st.Mode, st.Uid, st.Gid, st.Nlink, st.Size)
}

func (g generator) query() operation {
	a, access := g.name(), g.random.Uint32N(8)
	xattr := pick(g.random, "user.x", "system.posix_acl_access")
	buffer := make([]byte, 256)
	return pick(g.random,
		change(fmt.Sprint("access ", a, " ", access), func(s *side) error { return unix.Faccessat2(unix.AT_FDCWD, s.path(a), access, 0) }),
		change("chdir "+a, func(s *side) error { return errors.Join(unix.Chdir(s.path(a)), unix.Chdir("/")) }),
		operation{"lstat " + a, func(s *side) (string, error) {
			var st unix.Stat_t
			err := unix.Lstat(s.path(a), &st)
			return describe(&st), err
		}},
		operation{"readlink " + a, func(s *side) (string, error) { return os.Readlink(s.path(a)) }},
		operation{"list " + a, func(s *side) (string, error) {
			files, err := os.ReadDir(s.path(a))
			return fmt.Sprint(files), err
		}},
		operation{"get " + xattr + " " + a, func(s *side) (string, error) {
			n, err := unix.Getxattr(s.path(a), xattr, buffer)
			return string(buffer[:max(n, 0)]), err
		}},
	)
}

func (g generator) descriptor() operation {
	a, mode, slot, offset := g.name(), g.mode(), g.random.IntN(len(side{}.open)), g.random.Int64N(9000)
	flags := pick(g.random, unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR, unix.O_RDWR) |
		pick(g.random, 0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT|unix.O_EXCL) |
		pick(g.random, 0, 0, unix.O_TRUNC, unix.O_APPEND, unix.O_NOFOLLOW)
	open := change(fmt.Sprintf("open %s %#o %o as #%d", a, flags, mode, slot), func(s *side) error {
		opened, err := unix.Open(s.path(a), flags|unix.O_NONBLOCK|unix.O_CLOEXEC, mode)
		if err == nil {
			s.close(slot)
			s.open[slot] = opened
		}
		return err
	})
	on := fmt.Sprint(" #", slot, " ", offset)
	return pick(g.random, open, open, open,
		change("pwrite"+on, func(s *side) error {
			_, err := unix.Pwrite(s.open[slot], []byte(on), offset)
			return err
		}),
		change("ftruncate"+on, func(s *side) error { return unix.Ftruncate(s.open[slot], offset) }),
		change(fmt.Sprintf("fchmod #%d %o", slot, mode), func(s *side) error { return unix.Fchmod(s.open[slot], mode) }),
		operation{fmt.Sprint("read #", slot), func(s *side) (string, error) {
			buffer := make([]byte, 16<<10)
			n, err := unix.Pread(s.open[slot], buffer, 0)
			return fmt.Sprintf("%d bytes, sum %x", n, crc32.ChecksumIEEE(buffer)), err
		}},
		operation{fmt.Sprint("fstat #", slot), func(s *side) (string, error) {
			var st unix.Stat_t
			err := unix.Fstat(s.open[slot], &st)
			return describe(&st), err
		}},
	)
}
