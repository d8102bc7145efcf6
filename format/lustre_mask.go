package format

import (
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unicode"
)

// RecordType is the type of a record in Lustre's changelog.
type RecordType uint8

// The types that entries turn into, with Lustre's numbers.
const (
	RecordMark   RecordType = 0
	RecordCreate RecordType = 1
	RecordMkdir  RecordType = 2
	RecordLink   RecordType = 3
	RecordSlink  RecordType = 4
	RecordMknod  RecordType = 5
	RecordUnlink RecordType = 6
	RecordRmdir  RecordType = 7
	RecordRename RecordType = 8
	RecordOpen   RecordType = 10
	RecordClose  RecordType = 11
	RecordTrunc  RecordType = 13
	RecordSattr  RecordType = 14
	RecordXattr  RecordType = 15
	RecordMtime  RecordType = 17
	RecordCtime  RecordType = 18
	RecordAtime  RecordType = 19
	RecordNopen  RecordType = 24
)

type recordKind struct {
	name  string
	needs Mask // the events that it is made from
}

// recordKinds also names the types that never occur here, so that a mask written
// for Lustre is accepted.
var recordKinds = [...]recordKind{
	{"MARK", 0}, {"CREAT", MaskCreate}, {"MKDIR", MaskCreate}, {"HLINK", MaskLink}, {"SLINK", MaskLink},
	{"MKNOD", MaskCreate}, {"UNLNK", MaskDelete}, {"RMDIR", MaskDelete}, {"RENME", MaskRename}, {"RNMTO", 0},
	{"OPEN", MaskOpen}, {"CLOSE", MaskOpen}, {"LYOUT", 0}, {"TRUNC", MaskWrite}, {"SATTR", MaskAttrib},
	{"XATTR", MaskAttrib}, {"HSM", 0}, {"MTIME", MaskWrite | MaskAttrib}, {"CTIME", MaskAttrib}, {"ATIME", MaskRead | MaskAttrib},
	{"MIGRT", 0}, {"FLRW", 0}, {"RESYNC", 0}, {"GXATR", 0}, {"NOPEN", MaskErr},
}

// RecordMask selects changelog records: bit n stands for type n.
type RecordMask uint32

const (
	// allRecords leaves out NOPEN, which only some volumes can see.
	allRecords RecordMask = 1<<RecordNopen - 1
	// DefaultRecords is the mask of a changelog user who asks for none.
	DefaultRecords = allRecords &^ (1<<RecordOpen | 1<<RecordAtime)
)

func (m RecordMask) has(t RecordType) bool { return m&(1<<t) != 0 }

// Events returns the mask that a feed needs to get these records.
func (m RecordMask) Events() (events Mask) {
	for t, kind := range recordKinds {
		if m.has(RecordType(t)) {
			events |= kind.needs
		}
	}
	return events
}

// Selects reports whether e is a record of a changelog with this mask. Marks and
// rescans always are. Without OPEN, only a writer's close is.
func (m RecordMask) Selects(e *Entry) bool {
	switch t := e.RecordType(); {
	case e.Result != 0:
		return t == RecordNopen && m.has(t) && (e.Result == syscall.EACCES || e.Result == syscall.EPERM)
	case t == RecordMark || e.Flags&FlagRescan != 0:
		return true
	case t == RecordClose && !m.has(RecordOpen):
		return m.has(t) && e.byWriter()
	default:
		return m.has(t)
	}
}

func (e *Entry) byWriter() bool {
	return e.OpenFlags&(syscall.O_ACCMODE|syscall.O_TRUNC) != 0 || e.Flags&FlagFinished != 0
}

// ParseRecordMask reads names of record types, ALL, DEFAULT and numbers, in any case
// and split by commas, bars or spaces. A word with + or - adds or removes, and a
// mask that starts with one changes the default.
func ParseRecordMask(s string) (RecordMask, error) {
	var m RecordMask
	for i, word := range strings.FieldsFunc(s, func(r rune) bool { return r == ',' || r == '|' || unicode.IsSpace(r) }) {
		sign := word[0]
		if sign == '+' || sign == '-' {
			word = word[1:]
			if i == 0 {
				m = DefaultRecords
			}
		}
		bits, ok := parseRecordWord(strings.ToUpper(word))
		switch {
		case !ok:
			return 0, Errorf(syscall.EINVAL, "bad mask: %q is no record type; see 'lfs changelog_register --help'", word)
		case sign == '-':
			m &^= bits
		default:
			m |= bits
		}
	}
	return m, m.Events().Validate()
}

func parseRecordWord(word string) (RecordMask, bool) {
	switch word {
	case "ALL":
		return allRecords, true
	case "DEFAULT":
		return DefaultRecords, true
	}
	if t := slices.IndexFunc(recordKinds[:], func(k recordKind) bool { return k.name == word }); t >= 0 {
		return 1 << t, true
	}
	n, err := strconv.ParseUint(word, 0, len(recordKinds))
	return RecordMask(n), err == nil
}
