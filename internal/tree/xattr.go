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
	"github.com/llfeed/llfeed/internal/kernel"
)

// labelXattr holds a file's SELinux label.
const labelXattr = "security.selinux"

// Xattrs are a file's extended attributes, its ACLs included.
type Xattrs map[string]string

// ReadXattrs reads the extended attributes of a file that may be open with O_PATH.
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

// Apply makes these the only extended attributes of a file. A label is changed only as far as
// SELinux lets it.
func (xs Xattrs) Apply(fd int) error {
	now, err := ReadXattrs(fd)
	if err != nil {
		return err
	}
	for name := range now {
		if _, keep := xs[name]; keep {
			continue
		}
		if err := unix.Removexattr(FDPath(fd), name); err != nil && !isRefusedLabel(name, err) {
			return fmt.Errorf("remove xattr %s: %w", format.Quote(name), err)
		}
	}
	for name, value := range xs {
		if old, has := now[name]; has && old == value {
			continue
		}
		if err := unix.Setxattr(FDPath(fd), name, []byte(value), 0); err != nil && !isRefusedLabel(name, err) {
			return fmt.Errorf("xattr %s of %d bytes: %w", format.Quote(name), len(value), err)
		}
	}
	return nil
}

// isRefusedLabel reports whether an error is SELinux's answer to a change of label. It never
// lets one be removed, nor set to one that its policy does not know or allow, nor changed on
// a file system that is mounted with context=.
func isRefusedLabel(name string, err error) bool {
	refusals := []error{unix.EACCES, unix.EPERM, unix.EINVAL, unix.EOPNOTSUPP}
	return name == labelXattr && slices.Contains(refusals, err)
}

// Matches reports whether a file with the other xattrs needs no Apply. Under SELinux labels
// do not count, as they are the policy's to give and no user of a mount can change one.
func (xs Xattrs) Matches(other Xattrs) bool {
	if maps.Equal(xs, other) {
		return true
	}
	return maps.Equal(xs.unlabelled(), other.unlabelled()) && kernel.HasSELinux()
}

func (xs Xattrs) unlabelled() Xattrs {
	rest := maps.Clone(xs)
	delete(rest, labelXattr)
	return rest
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
			pair[i] = string(b[4:end])
			b = b[end:]
		}
		xattrs[pair[0]] = pair[1]
	}
	return xattrs, nil
}
