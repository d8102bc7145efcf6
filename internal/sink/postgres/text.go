package postgres

import (
	"unicode"
	"unicode/utf8"
)

// charset turns names, which are bytes, into text that a database accepts. The form
// is bytea's escape form: a backslash is doubled, and a byte that is a control
// character or not UTF-8 becomes \ooo. Names are keys, so the form must never change.
type charset struct {
	asciiOnly bool // the database would convert UTF-8, and could fail to
}

func charsetOf(serverEncoding string) charset {
	return charset{asciiOnly: serverEncoding != "UTF8" && serverEncoding != "SQL_ASCII"}
}

// plainPrefix counts the bytes at the start of s that need no escape in any charset.
func plainPrefix(s string) int {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '\\' {
			return i
		}
	}
	return len(s)
}

func (c charset) text(s string) string {
	if plainPrefix(s) == len(s) {
		return s
	}
	return string(c.append(nil, s))
}

func (c charset) append(b []byte, s string) []byte {
	for {
		n := plainPrefix(s)
		b = append(b, s[:n]...)
		s = s[n:]
		if s == "" {
			return b
		}
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '\\':
			b = append(b, `\\`...)
		case size > 1 && !c.asciiOnly && !unicode.IsControl(r):
			b = append(b, s[:size]...)
		default:
			b = append(b, '\\', '0'+s[0]>>6, '0'+s[0]>>3&7, '0'+s[0]&7)
			size = 1
		}
		s = s[size:]
	}
}
