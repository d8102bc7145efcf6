package cli

import (
	"bytes"
	"encoding/binary"
	"strings"
	"syscall"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
)

const byteOrderMark = "\ufeff"

// TextLines splits a file into lines, whichever editor saved it. It understands
// byte-order marks, UTF-16 and every line ending.
func TextLines(data []byte) ([]string, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	lines := splitLines(text)
	for i, line := range lines {
		// Files that were joined with cat have a mark at the start of each part.
		lines[i] = strings.TrimRight(strings.TrimPrefix(line, byteOrderMark), "\r")
	}
	return lines, nil
}

// splitLines takes a lone CR for a line ending only if the text has no other kind.
func splitLines(text string) []string {
	if !strings.Contains(text, "\n") {
		return strings.Split(text, "\r")
	}
	return strings.Split(text, "\n")
}

// decodeText turns UTF-16 into UTF-8. Any other bytes stay, because a file's name
// need not be text in any encoding.
func decodeText(data []byte) (string, error) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		switch {
		case len(data) >= 4 && order.Uint32(data) == 0xfeff:
			return "", format.Errorf(syscall.EINVAL, "it is UTF-32; save it as UTF-8 or UTF-16")
		case len(data) >= 2 && order.Uint16(data) == 0xfeff, isUnmarkedUTF16(data, order):
			return decodeUTF16(data, order)
		}
	}
	return string(data), nil
}

// isUnmarkedUTF16 looks for two Latin characters at the start. A NUL-separated
// list can start the same way, but has no line ending in UTF-16.
func isUnmarkedUTF16(data []byte, order binary.ByteOrder) bool {
	if len(data) < 4 || len(data)%2 != 0 {
		return false
	}
	newline := make([]byte, 2)
	order.PutUint16(newline, '\n')
	isLatin := func(at int) bool { return order.Uint16(data[at:]) != 0 && order.Uint16(data[at:]) < 0x100 }
	return isLatin(0) && isLatin(2) && bytes.Contains(data, newline)
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	var text []byte
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(data[2:])))
			if r == utf8.RuneError {
				break
			}
			data = data[2:]
		}
		text = utf8.AppendRune(text, r)
	}
	if len(data) > 0 {
		line := len(splitLines(string(text)))
		return "", format.Errorf(syscall.EINVAL, "line %d: its UTF-16 is damaged or cut short", line)
	}
	return string(text), nil
}
