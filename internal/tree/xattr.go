package tree

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Xattrs are a file's extended attributes, its ACLs included.
type Xattrs map[string]string

// ReadXattrs reads those of a file that may be open with O_PATH.
func ReadXattrs(fd int) (Xattrs, error) {
	path := FDPath(fd)
	size, err := unix.Listxattr(path, nil)
	if size <= 0 {
		if err == unix.EOPNOTSUPP {
			err = nil
		}
		return nil, err
	}
	buf := make([]byte, 64<<10) // The most that the kernel passes, of names or of a value.
	if size, err = unix.Listxattr(path, buf); err != nil {
		return nil, err
	}
	xattrs := Xattrs{}
	for name := range strings.FieldsFuncSeq(string(buf[:size]), func(r rune) bool { return r == 0 }) {
		if name == "trusted.SGI_ACL_FILE" || name == "trusted.SGI_ACL_DEFAULT" { // XFS lists each ACL twice.
			continue
		}
		size, err := unix.Getxattr(path, name, buf)
		if err == nil {
			xattrs[name] = string(buf[:size])
		} else if err != unix.ENODATA {
			return nil, err
		}
	}
	return xattrs, nil
}

// Apply makes these the only ones of a file.
func (xs Xattrs) Apply(fd int) error {
	now, err := ReadXattrs(fd)
	for name := range now {
		if _, keep := xs[name]; !keep && err == nil {
			err = unix.Removexattr(FDPath(fd), name)
		}
	}
	for name, value := range xs {
		if old, has := now[name]; (!has || old != value) && err == nil {
			if err = unix.Setxattr(FDPath(fd), name, []byte(value), 0); err != nil {
				err = fmt.Errorf("xattr %s of %d bytes: %w", format.Quote(name), len(value), err)
			}
		}
	}
	return err
}

// Append appends each name and value in order, each after its u32 length.
func (xs Xattrs) Append(b []byte) []byte {
	for _, name := range slices.Sorted(maps.Keys(xs)) {
		for _, text := range []string{name, xs[name]} {
			b = append(binary.LittleEndian.AppendUint32(b, uint32(len(text))), text...)
		}
	}
	return b
}

// DecodeXattrs is the reverse of Append.
func DecodeXattrs(b []byte) (Xattrs, error) {
	xattrs := Xattrs{}
	for len(b) > 0 {
		var pair [2]string
		for i := range pair {
			if len(b) < 4 || int(binary.LittleEndian.Uint32(b)) > len(b)-4 {
				return nil, format.Errorf(syscall.EBADMSG, "saved xattrs are cut short")
			}
			end := 4 + binary.LittleEndian.Uint32(b)
			pair[i], b = string(b[4:end]), b[end:]
		}
		xattrs[pair[0]] = pair[1]
	}
	return xattrs, nil
}
