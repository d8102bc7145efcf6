package cli

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
)

const (
	byteOrderMark = "\ufeff"
	// maxPathList is what one request to a server can carry.
	maxPathList = 256 << 20
)

// ListedPath is one path of a list.
type ListedPath struct {
	Path string
	Line int // from 1
}

// ReadPathList reads a file of paths, or stdin for "-". Its errors name the file.
//
// If nulSeparated is set, every other byte is part of a path. Otherwise there is
// a path on each line, as editors and other systems save them: a byte-order mark,
// UTF-16, any line ending and blank lines are understood. Padding and quotes are
// dropped, unless a file has the name that includes them.
func (e *Env) ReadPathList(file string, nulSeparated bool) ([]ListedPath, error) {
	data, err := e.readList(file)
	if err != nil {
		errno := format.ErrnoOf(err)
		return nil, format.Errorf(errno, "%s: %v", ListName(file), errno)
	}
	if nulSeparated {
		return splitAtNUL(string(data)), nil
	}
	text, err := decodeText(data)
	if err != nil {
		return nil, format.Errorf(syscall.EINVAL, "%s: %v", ListName(file), err)
	}
	var paths []ListedPath
	for i, line := range splitLines(text) {
		if strings.Contains(line, "\x00") {
			return nil, format.Errorf(syscall.EINVAL,
				"%s: line %d: it holds a NUL byte; give -0 if NULs separate the paths", ListName(file), i+1)
		}
		if path := pathOnLine(line); path != "" {
			paths = append(paths, ListedPath{path, i + 1})
		}
	}
	return paths, nil
}

// ListName names a list in a message.
func ListName(file string) string {
	if file == "-" {
		return "standard input"
	}
	return format.Quote(file)
}

func (e *Env) readList(file string) ([]byte, error) {
	in := e.Stdin
	if file != "-" {
		f, err := os.Open(file)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		in = f
	}
	data, err := io.ReadAll(io.LimitReader(in, maxPathList+1))
	if len(data) > maxPathList {
		return nil, syscall.EFBIG
	}
	return data, err
}

func splitAtNUL(text string) []ListedPath {
	var paths []ListedPath
	for i, path := range strings.Split(text, "\x00") {
		if path != "" {
			paths = append(paths, ListedPath{path, i + 1})
		}
	}
	return paths
}

// splitLines takes a lone CR for a line ending only if the text has no other kind.
func splitLines(text string) []string {
	if !strings.Contains(text, "\n") {
		return strings.Split(text, "\r")
	}
	return strings.Split(text, "\n")
}

// pathOnLine returns "" for a blank line.
func pathOnLine(line string) string {
	// Lists that were joined with cat have a mark at the start of each part.
	line = strings.TrimRight(strings.TrimPrefix(line, byteOrderMark), "\r")
	trimmed := strings.TrimFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == '\x1a' }) // DOS ends a file with ^Z.
	if trimmed == "" {
		return ""
	}
	path := unquote(trimmed)
	if path != line {
		if _, err := os.Lstat(line); err == nil {
			return line
		}
	}
	return path
}

// unquote reads what lfs itself prints for an odd name, and what a spreadsheet
// or a file manager puts around an ordinary one.
func unquote(s string) string {
	if len(s) < 3 || s[0] != s[len(s)-1] || s[0] != '"' && s[0] != '\'' {
		return s
	}
	if path, err := strconv.Unquote(s); err == nil && utf8.ValidString(s) {
		return path
	}
	return strings.ReplaceAll(s[1:len(s)-1], `""`, `"`)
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
	newline := make([]byte, 2)
	order.PutUint16(newline, '\n')
	latin := func(at int) bool { return order.Uint16(data[at:]) != 0 && order.Uint16(data[at:]) < 0x100 }
	return len(data) >= 4 && len(data)%2 == 0 && latin(0) && latin(2) && bytes.Contains(data, newline)
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	var text []byte
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))); r == utf8.RuneError {
				break
			}
			data = data[2:]
		}
		text = utf8.AppendRune(text, r)
	}
	if len(data) > 0 {
		return "", format.Errorf(syscall.EINVAL, "line %d: its UTF-16 is damaged or cut short", len(splitLines(string(text))))
	}
	return string(text), nil
}
