package format

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Quote makes a name safe to show among other words. A name of printable
// characters other than space, quote and backslash is returned as it is. Any
// other is put in double quotes, with escapes that strconv.Unquote turns back
// into the exact bytes.
func Quote(s string) string {
	if isBare(s) {
		return s
	}
	return strconv.Quote(s)
}

// QuoteLine is Quote for a name that has a line or a tab-separated field to
// itself. There only a leading quote or an unprintable character needs quoting,
// so a script gets ordinary names with spaces as they are.
func QuoteLine(s string) string {
	if s != "" && s[0] != '"' && isPrintable(s) {
		return s
	}
	return strconv.Quote(s)
}

func appendQuoted(b []byte, s string) []byte {
	if isBare(s) {
		return append(b, s...)
	}
	return strconv.AppendQuote(b, s)
}

func isBare(s string) bool {
	ascii := true
	for i := range len(s) {
		switch c := s[i]; {
		case c <= ' ' || c == '"' || c == '\\':
			return false
		case c > '~':
			ascii = false
		}
	}
	return s != "" && (ascii || isPrintable(s))
}

func isPrintable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}
