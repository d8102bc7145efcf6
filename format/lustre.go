package format

// Each entry is one record of Lustre's changelog, so the two share their numbers.

import (
	"path"
	"strconv"
	"strings"
	"syscall"
)

// The flags of records. Their meaning depends on the type.
const (
	recordLastLink = 0x1

	recordRead   = 0x1
	recordWrite  = 0x2
	recordExec   = 0x4
	recordCreat  = 0x40
	recordExcl   = 0x80
	recordTrunc  = 0x200
	recordAppend = 0x400

	recordAtime = 0x1
	recordMtime = 0x2
	recordCtime = 0x4
	recordSize  = 0x8
	recordMode  = 0x10
	recordUID   = 0x20
	recordGID   = 0x40
)

// openForExec is the kernel's FMODE_EXEC among the flags of an open.
const openForExec = 0x20

// RecordType returns the type that the entry has in Lustre's changelog.
func (e *Entry) RecordType() RecordType {
	kind := e.Mode & syscall.S_IFMT
	switch t := e.Type; {
	case t == TypeCreate && kind == syscall.S_IFDIR:
		return RecordMkdir
	case t == TypeCreate && (kind == syscall.S_IFREG || kind == 0):
		return RecordCreate
	case t == TypeCreate:
		return RecordMknod
	case t == TypeLink && kind == syscall.S_IFLNK && e.Stat.Nlink <= 1: // A symlink can get a hard link too.
		return RecordSlink
	case t == TypeLink:
		return RecordLink
	case t == TypeUnlink && kind == syscall.S_IFDIR:
		return RecordRmdir
	case t == TypeUnlink:
		return RecordUnlink
	case t == TypeRename:
		return RecordRename
	case t == TypeOpen && e.Result != 0:
		return RecordNopen
	case t == TypeOpen:
		return RecordOpen
	case t == TypeClose:
		return RecordClose
	case t == TypeRead:
		return RecordAtime
	case t == TypeWrite, t == TypeAttrib:
		return e.changeType()
	}
	return RecordMark
}

func (e *Entry) changeType() RecordType {
	switch c := e.Changed; {
	case c&ChangedXattr != 0:
		return RecordXattr
	case c&ChangedSize != 0:
		return RecordTrunc
	case c&(ChangedMode|ChangedOwner|ChangedGroup) != 0:
		return RecordSattr
	case c&ChangedMtime != 0 || e.Type == TypeWrite:
		return RecordMtime
	case c&ChangedAtime != 0:
		return RecordAtime
	}
	return RecordCtime
}

func flagIf(set bool, flag uint64) uint64 {
	if set {
		return flag
	}
	return 0
}

func (e *Entry) recordFlags() uint64 {
	switch e.Type {
	case TypeUnlink:
		return flagIf(e.Flags&FlagLastLink != 0, recordLastLink)
	case TypeRename: // Here it is about the replaced file, and never one that has left the volume.
		return flagIf(e.Flags&FlagLastLink != 0 && !e.Parent.IsZero(), recordLastLink)
	case TypeOpen, TypeClose:
		access := e.OpenFlags & syscall.O_ACCMODE
		has := func(flag uint32) bool { return e.OpenFlags&flag != 0 }
		return flagIf(access != syscall.O_WRONLY && !has(openForExec), recordRead) | flagIf(access != syscall.O_RDONLY, recordWrite) |
			flagIf(has(openForExec), recordExec) | flagIf(has(syscall.O_CREAT), recordCreat) | flagIf(has(syscall.O_EXCL), recordExcl) |
			flagIf(has(syscall.O_TRUNC), recordTrunc) | flagIf(has(syscall.O_APPEND), recordAppend)
	case TypeRead:
		return recordAtime
	case TypeWrite, TypeAttrib:
		has := func(c Changed) bool { return e.Changed&c != 0 }
		return flagIf(!has(ChangedXattr), recordCtime) | flagIf(has(ChangedAtime), recordAtime) |
			flagIf(has(ChangedMtime) || e.Type == TypeWrite, recordMtime) | flagIf(has(ChangedSize), recordSize) |
			flagIf(has(ChangedMode), recordMode) | flagIf(has(ChangedOwner), recordUID) | flagIf(has(ChangedGroup), recordGID)
	}
	return 0
}

// AppendRecord appends the entry as Lustre's `lfs changelog` prints it, without a newline:
//
//	7 01CREAT 09:15:02.000412345 2026.01.05 0x0 t=[0x2a:0x9:0x0] ef=0xf u=1000:100 nid=0@lo p=[0x2:0x1:0x0] a.txt
//
// Scripts count the fields, so none is left out: an unknown user shows as NoID.
func (e *Entry) AppendRecord(b []byte) []byte {
	t := e.RecordType()
	flags := e.recordFlags()
	name := recordKinds[t].name
	b = append(append(appendDecimal(b, uint64(e.Seq)), ' '), digitPairs[t][:]...)
	b = append(append(b, name...), "      "[len(name):]...)
	b = appendHex(append(e.Time.UTC().AppendFormat(b, "15:04:05.000000000 2006.01.02"), " 0x"...), flags)
	l := textLine(b)
	switch t {
	case RecordMark:
		l = l.fid("t", FID{})
	case RecordRename:
		l = l.fid("t", e.Other)
	default:
		l = l.fid("t", e.FID)
	}
	l = append(l, " ef=0xf"...)
	l = appendDecimal(append(l.number("u", uint64(e.Caller.UID)), ':'), uint64(e.Caller.GID))
	l = append(l, " nid=0@lo"...)
	switch t {
	case RecordMark:
		return l.recordName("p", FID{}, string(e.Event))
	case RecordClose:
		return l
	case RecordRename:
		return l.recordName("p", e.Parent, e.Path).fid("s", e.FID).recordName("sp", e.OldParent, e.OldPath)
	case RecordOpen, RecordNopen:
		l = append(l.key("m"), "-r"[flags&recordRead], "-w"[flags&recordWrite>>1], "-x"[flags&recordExec>>2])
	case RecordXattr:
		l = l.key("x")
		if isBare(e.Xattr) {
			l = append(l, e.Xattr...)
		} else {
			l = append(l, quoteField(e.Xattr)...)
		}
	}
	if e.Parent.IsZero() || e.Flags&FlagUnlinked != 0 {
		return l
	}
	return l.recordName("p", e.Parent, e.Path)
}

// recordName writes a directory and the last component of a path. Spaces stay as
// Lustre prints them, unless the name could pass for the second half of a rename.
func (l textLine) recordName(key string, parent FID, name string) textLine {
	l = l.fid(key, parent)
	if name == "" {
		return l
	}
	name = path.Base(name)
	if QuoteLine(name) != name || strings.Contains(name, "=[") {
		name = quoteField(name)
	}
	return append(append(l, ' '), name...)
}

// quoteField quotes s so that it is one field to a script that splits at white space.
func quoteField(s string) string { return strings.ReplaceAll(strconv.Quote(s), " ", `\x20`) }
