package format

import (
	"syscall"
	"time"
)

// Seq numbers the entries of one feed, from 1.
type Seq uint64

// Epoch numbers a run of entries that became durable together. It grows, and
// follows the clock in milliseconds since 1970.
type Epoch uint64

// Cookie links the entries that one operation left on several volumes. It is 0
// for an operation that cannot have left its own.
type Cookie uint64

// Time is a moment in nanoseconds since 1970.
type Time int64

// Now returns the current time.
func Now() Time { return Time(time.Now().UnixNano()) }

// UTC converts t.
func (t Time) UTC() time.Time { return time.Unix(0, int64(t)).UTC() }

// FileTime is a file's timestamp, which a user can set beyond the range of Time.
type FileTime struct {
	Sec  int64
	Nsec uint32
}

// UTC converts t.
func (t FileTime) UTC() time.Time { return time.Unix(t.Sec, int64(t.Nsec)).UTC() }

// Stat is a file's state after an event.
type Stat struct {
	Valid               bool
	Size                uint64
	Owner, Group        uint32
	Nlink               uint32
	Atime, Mtime, Ctime FileTime
}

// Entry is one event, as a feed delivers it. Paths are absolute, as they were
// at the time of the event, and hold any bytes but NUL.
type Entry struct {
	Type   Type
	Seq    Seq
	Epoch  Epoch
	Cookie Cookie
	Time   Time
	Result syscall.Errno // 0 for success
	Flags  Flags
	Caller Caller

	FID       FID
	Parent    FID
	Path      string
	Mode      uint32 // st_mode; only the kind of file unless Stat is valid, 0 if unknown
	Stat      Stat
	OpenFlags uint32 // open(2) flags, for open, close, read and write

	OldPath   string // rename: the source
	OldParent FID    // rename: the source's directory
	Other     FID    // rename: the file that was replaced or exchanged
	Target    string // link: a symlink's text, or a hard link's older name

	Changed Changed // attrib: what was set; write: ChangedSize for a truncation
	Xattr   string  // attrib: the extended attribute's name

	Event   Event  // admin: what happened
	Subject string // admin: the fileset or feed concerned
	Reason  string // admin: why, in words
	Since   Time   // gap: its start; 0 if the rescan reports everything
}

// Kind returns the kind of file as a word, or "" if it is not known.
func (e *Entry) Kind() string { return KindOf(e.Mode) }

// IsDir reports whether the entry is about a directory.
func (e *Entry) IsDir() bool { return e.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// KindOf returns the word for the file type in an st_mode.
func KindOf(mode uint32) string {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return "file"
	case syscall.S_IFDIR:
		return "dir"
	case syscall.S_IFLNK:
		return "symlink"
	case syscall.S_IFIFO:
		return "fifo"
	case syscall.S_IFSOCK:
		return "socket"
	case syscall.S_IFCHR:
		return "char"
	case syscall.S_IFBLK:
		return "block"
	}
	return ""
}
