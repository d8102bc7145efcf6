package format

import (
	"strconv"
	"strings"
	"syscall"
	"unicode"
)

// Mask selects the events that a feed records: the FF_* bits of the C API.
type Mask uint32

// The bits of a mask, and their two named unions.
const (
	MaskCreate Mask = 1 << iota
	MaskWrite
	MaskRead
	MaskOpen // open and close
	MaskAttrib
	MaskDelete
	MaskLink
	MaskRename
	MaskAdmin
	MaskErr // failed requests of every type

	MaskReplicate = MaskCreate | MaskWrite | MaskAttrib | MaskDelete | MaskLink | MaskRename
	MaskFile      = MaskReplicate | MaskRead | MaskOpen
	maskAll       = MaskFile | MaskAdmin | MaskErr
)

// maskNames has the unions first, so that String prefers them.
var maskNames = [...]struct {
	name string
	bits Mask
}{
	{"FILE", MaskFile}, {"REPLICATE", MaskReplicate},
	{"CREATE", MaskCreate}, {"WRITE", MaskWrite}, {"READ", MaskRead}, {"OPEN", MaskOpen},
	{"ATTRIB", MaskAttrib}, {"DELETE", MaskDelete}, {"LINK", MaskLink}, {"RENAME", MaskRename},
	{"ADMIN", MaskAdmin}, {"ERR", MaskErr},
}

var typeMasks = [...]Mask{
	TypeCreate: MaskCreate, TypeUnlink: MaskDelete, TypeOpen: MaskOpen, TypeClose: MaskOpen,
	TypeRead: MaskRead, TypeWrite: MaskWrite, TypeAttrib: MaskAttrib, TypeRename: MaskRename,
	TypeLink: MaskLink, TypeAdmin: MaskAdmin,
}

// Mask returns the bit that selects e.
func (e *Entry) Mask() Mask {
	if e.Result != 0 {
		return MaskErr
	}
	return e.Type.Mask()
}

// Mask returns the bit that selects the successful events of this type.
func (t Type) Mask() Mask {
	if int(t) >= len(typeMasks) {
		return 0
	}
	return typeMasks[t]
}

func (m Mask) String() string {
	var words []string
	for _, n := range maskNames {
		if m&n.bits == n.bits {
			words = append(words, "FF_"+n.name)
			m &^= n.bits
		}
	}
	if m != 0 || words == nil {
		words = append(words, "0x"+strconv.FormatUint(uint64(m), 16))
	}
	return strings.Join(words, ",")
}

// Validate refuses a mask that is empty or has unknown bits.
func (m Mask) Validate() error {
	if m == 0 {
		return Errorf(syscall.EINVAL, "bad mask: it selects nothing")
	}
	if unknown := m &^ maskAll; unknown != 0 {
		return Errorf(syscall.EINVAL, "bad mask: unknown bits %#x", uint32(unknown))
	}
	return nil
}

// MaskNames returns the words that ParseMask knows, without FF_.
func MaskNames() []string {
	names := make([]string, len(maskNames))
	for i, n := range maskNames {
		names[i] = n.name
	}
	return names
}

// ParseMask reads numbers and names, in any case and with or without FF_, split
// by commas, bars or spaces.
func ParseMask(s string) (Mask, error) {
	var m Mask
	for word := range strings.FieldsFuncSeq(s, func(r rune) bool { return r == ',' || r == '|' || unicode.IsSpace(r) }) {
		bits, ok := parseMaskWord(word)
		if !ok {
			return 0, Errorf(syscall.EINVAL, "bad mask: %q is none of %s", word, strings.Join(MaskNames(), ", "))
		}
		m |= bits
	}
	return m, m.Validate()
}

func parseMaskWord(word string) (Mask, bool) {
	name := strings.TrimPrefix(strings.ToUpper(word), "FF_")
	for _, n := range maskNames {
		if n.name == name {
			return n.bits, true
		}
	}
	n, err := strconv.ParseUint(word, 0, 32)
	return Mask(n), err == nil
}
