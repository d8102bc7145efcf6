package format

import (
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxName is the longest name, in bytes, that a user can give a volume,
	// fileset or feed. A numbering suffix such as _01 comes on top.
	MaxName = 64
	// Global is the fileset that holds every file of a volume.
	Global = "GLOBAL"
	// StateDirName is the reserved name at the top of a volume.
	StateDirName = ".lustre"
	// FeedDirName is the directory of feed files, below StateDirName.
	FeedDirName = "feed"
)

// CheckName refuses a name that cannot serve as a file name or be shown safely.
// what is the kind of thing being named, for the message.
func CheckName(what, name string) error {
	switch {
	case len(name) > MaxName:
		return Errorf(syscall.ENAMETOOLONG, "%s name %.24q... has %d bytes; the limit is %d", what, name, len(name), MaxName)
	case name == "" || name == "." || name == "..":
		return Errorf(syscall.EINVAL, "%s name %q is not allowed", what, name)
	case strings.Contains(name, "/"):
		return Errorf(syscall.EINVAL, "%s name %q must not contain a slash", what, name)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return Errorf(syscall.EINVAL, "%s name %q must be printable UTF-8", what, name)
	}
	return nil
}
