package cli

import (
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/llfeed/llfeed/format"
)

// value is a flag that stores into a variable, whose first value is the default.
type value[T comparable] struct {
	to    *T
	kind  string
	parse func(string) (T, error)
	show  func(T) string
}

func (v value[T]) Type() string { return v.kind }

func (v value[T]) String() string {
	var zero T
	if *v.to == zero {
		return "" // Help then shows no default.
	}
	return v.show(*v.to)
}

func (v value[T]) Set(s string) error {
	parsed, err := v.parse(s)
	if err == nil {
		*v.to = parsed
	}
	return err
}

// Duration is a flag that ParseDuration reads.
func Duration(to *time.Duration) pflag.Value {
	return value[time.Duration]{to: to, kind: "DURATION", parse: ParseDuration, show: FormatDuration}
}

// Size is a flag that ParseSize reads.
func Size(to *uint64) pflag.Value {
	return value[uint64]{to: to, kind: "SIZE", parse: ParseSize, show: FormatSize}
}

// Number is a flag for a count. Unlike pflag's own, it takes 010 for ten.
func Number(to *uint64) pflag.Value {
	show := func(n uint64) string { return strconv.FormatUint(n, 10) }
	return value[uint64]{to: to, kind: "N", parse: parseNumber, show: show}
}

// Mask is a flag that format.ParseMask reads, with a suggestion for a mistyped word.
func Mask(to *format.Mask) pflag.Value {
	return value[format.Mask]{to: to, kind: "MASK", parse: parseMask, show: format.Mask.String}
}

func parseNumber(s string) (uint64, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 64)
	if err != nil {
		return 0, format.Errorf(syscall.EINVAL, "bad number %q: want a whole number, 0 or more", s)
	}
	return n, nil
}

// otherMaskWords are entry types and system calls whose bit has another name.
var otherMaskWords = map[string]string{
	"UNLINK": "DELETE", "RMDIR": "DELETE", "REMOVE": "DELETE", "CLOSE": "OPEN", "MKDIR": "CREATE",
	"MODIFY": "WRITE", "MOVE": "RENAME", "ERROR": "ERR", "ALL": "FILE",
}

func parseMask(s string) (format.Mask, error) {
	mask, err := format.ParseMask(s)
	if err == nil {
		return mask, nil
	}
	isSeparator := func(r rune) bool { return r == ',' || r == '|' || unicode.IsSpace(r) }
	for word := range strings.FieldsFuncSeq(s, isSeparator) {
		if _, wordErr := format.ParseMask(word); wordErr == nil {
			continue
		}
		name := strings.TrimPrefix(strings.ToUpper(word), "FF_")
		meant, ok := otherMaskWords[name]
		if !ok {
			meant, ok = Closest(name, format.MaskNames())
		}
		if ok {
			return 0, format.Errorf(syscall.EINVAL, "bad mask: unknown word %q; did you mean %s?", word, meant)
		}
		break
	}
	return 0, err
}
