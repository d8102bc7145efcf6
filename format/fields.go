package format

// The text and JSON forms agree on when a field applies and what it is called.

import (
	"math/bits"
	"syscall"

	"golang.org/x/sys/unix"
)

// permissions leaves out the kind of file, which has a field of its own.
func (e *Entry) permissions() uint64 { return uint64(e.Mode &^ syscall.S_IFMT) }

// hasOpenFlags tells O_RDONLY, which is 0, from an event without a descriptor.
func (e *Entry) hasOpenFlags() bool {
	return e.OpenFlags != 0 || e.Type == TypeOpen || e.Type == TypeClose
}

func (e *Entry) otherKey() string {
	if e.Flags&FlagExchange != 0 {
		return "exchanged_fid"
	}
	return "replaced_fid"
}

func appendErrnoName(b []byte, errno syscall.Errno) []byte {
	name := unix.ErrnoName(errno)
	if errno == syscall.EOPNOTSUPP {
		name = "EOPNOTSUPP" // The kernel's name; the table has the C library's ENOTSUP.
	}
	if name == "" {
		return appendDecimal(append(b, 'E'), uint64(errno))
	}
	return append(b, name...)
}

// appendWords writes the names of the bits in set, each between quotes, split by commas.
func appendWords(b []byte, set uint32, names []string, quote string) []byte {
	for set &= 1<<len(names) - 1; set != 0; {
		b = append(append(append(b, quote...), names[bits.TrailingZeros32(set)]...), quote...)
		set &= set - 1
		if set != 0 {
			b = append(b, ',')
		}
	}
	return b
}
